"""Resend's two sending routes."""

import json
import re
import uuid

from tallyd_sandbox.server import Reply

from .server import StandIn

ADDRESS = r"[\w.!#$%&'*+/=?^`{|}~-]+@[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)+"
MAILBOX = re.compile(rf"{ADDRESS}|[^<>\r\n]*<{ADDRESS}>")
TAG = re.compile(r"[A-Za-z0-9_-]{1,256}")


class ResendStandIn(StandIn):
    def __init__(self, api_key="re_standin", rate_limit=None, daily_quota=None):
        super().__init__(rate_limit)
        self.api_key = api_key
        self.daily_quota = daily_quota  # how long `emails` may grow
        self.retry_after = 1
        self.bad_addresses = set()  # well-formed, and refused all the same
        self.emails = []
        self._keys = {}

    def forget_keys(self):
        """What Resend does to an idempotency key after 24 hours."""
        with self.lock:
            self._keys.clear()

    def sent(self, to=None, kind=None):
        """Delivered mails, by recipient and by the tag `kind`."""
        with self.lock:
            return [
                mail
                for mail in self.emails
                if (to is None or to in mail["to"])
                and (kind is None or {"name": "kind", "value": kind} in mail["tags"])
            ]

    def failure(self, status, request):
        if status == 429:
            headers = {"retry-after": self.retry_after, "ratelimit-remaining": 0}
            return _error(429, "rate_limit_exceeded", "Too many requests.", headers)
        name = "application_error" if status >= 500 else "validation_error"
        return _error(status, name, "The request could not be handled.")

    def answer(self, request):
        if "authorization" not in request.headers:
            return _error(401, "missing_api_key", "No API key in the authorization header.")
        if request.headers["authorization"] != f"Bearer {self.api_key}":
            return _error(403, "invalid_api_key", "API key is invalid.")
        if request.method != "POST" or request.path not in ("/emails", "/emails/batch"):
            return _error(404, "not_found", "No such endpoint.")
        try:
            request.params = json.loads(request.body)
        except ValueError:
            return _error(400, "validation_error", "The body is not JSON.")

        key, payload = request.idempotency_key, (request.path, request.params)
        if key is not None and not 1 <= len(key) <= 256:
            return _error(400, "invalid_idempotency_key", "A key has 1 to 256 characters.")
        if self.is_concurrent(request):
            return _error(409, "concurrent_idempotent_requests", "This key is in use; try later.")
        if key in self._keys:
            first_payload, reply = self._keys[key]
            if first_payload != payload:
                return _error(409, "invalid_idempotent_request", "Same key, other payload.")
            return reply
        reply = self._send(request)
        if key and reply.status == 200:
            self._keys[key] = (payload, reply)
        return reply

    def _send(self, request):
        batch = request.path == "/emails/batch"
        permissive = batch and request.headers.get("x-batch-validation") == "permissive"
        mails = request.params if batch else [request.params]
        if not isinstance(mails, list) or not 1 <= len(mails) <= 100:
            return _error(422, "validation_error", "A batch holds 1 to 100 emails.")
        problems = {i: found for i, mail in enumerate(mails) if (found := self._problem(mail))}
        if problems and not permissive:
            return _error(422, *next(iter(problems.values())))
        good = [mail for i, mail in enumerate(mails) if i not in problems]
        if self.daily_quota is not None and len(self.emails) + len(good) > self.daily_quota:
            return _error(429, "daily_quota_exceeded", "The daily sending quota is used up.")

        ids = [{"id": str(uuid.uuid4())} for _ in good]
        for mail, named in zip(good, ids, strict=True):
            extra = {"to": _listed(mail["to"]), "idempotency_key": request.idempotency_key}
            self.emails.append({"tags": []} | mail | named | extra)
        if permissive:
            errors = [{"index": i, "message": message} for i, (_, message) in problems.items()]
            return Reply.json({"data": ids, "errors": errors})
        return Reply.json({"data": ids} if batch else ids[0])

    def _problem(self, mail):
        if not isinstance(mail, dict):
            return "validation_error", "An email must be an object."
        for name in ("from", "to", "subject"):
            if not mail.get(name):
                return "missing_required_field", f"Missing `{name}` field."
        if not (mail.get("html") or mail.get("text")):
            return "missing_required_field", "Missing `html` or `text` field."
        if "\n" in mail["subject"]:
            return "validation_error", "The `subject` field must be one line."
        if len(_listed(mail["to"])) > 50:
            return "validation_error", "The `to` field holds 50 addresses at most."
        for name in ("from", "to", "cc", "bcc", "reply_to"):
            for address in _listed(mail.get(name) or []):
                if not MAILBOX.fullmatch(str(address)) or address in self.bad_addresses:
                    return "validation_error", f"Invalid `{name}` field: not an email address."
        for tag in mail.get("tags") or []:
            if not all(TAG.fullmatch(tag.get(part) or "") for part in ("name", "value")):
                return "validation_error", "Tags take ASCII letters, digits, `_` and `-` only."
        return None


def _listed(value):
    return value if isinstance(value, list) else [value]


def _error(status, name, message, headers=None):
    return Reply.json({"statusCode": status, "name": name, "message": message}, status, headers)
