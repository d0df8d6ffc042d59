"""Reading CSV, JSON and workbooks as rows of fields. Nothing here knows a rule of billing."""
