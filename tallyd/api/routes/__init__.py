"""The API's routes. Their functions' names and docstrings are published in the OpenAPI document."""
