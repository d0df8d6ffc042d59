"""The console's sessions, its CSRF checks, and the rate limit on wrong keys."""

import hashlib
import hmac
import secrets
from typing import Annotated
from urllib.parse import parse_qsl, urlsplit

from fastapi import Depends, Request, Response
from itsdangerous import BadData, TimestampSigner

from billing.context import Context
from billing.plumbing.redis import run_script
from billing.plumbing.settings import Settings
from tallyd.web import ApiKeys, HttpError, bearer_key
from tallyd_client.keys import PREFIX
from tallyd_client.scripts import Script

# Counted in Redis, so that all processes share the limit.
FAILURES = PREFIX + "console:failures"
SECONDS = 60
PER_ADDRESS = 10
# Addresses are cheap, and behind a proxy they may be made up.
IN_ALL = 30

# Returns the milliseconds to wait, or 0.
_ATTEMPT = Script(f"""
    local counts = redis.call('HMGET', '{FAILURES}', ARGV[1], 'all')
    if tonumber(counts[1] or 0) >= {PER_ADDRESS} or tonumber(counts[2] or 0) >= {IN_ALL} then
      return math.max(1, redis.call('PTTL', '{FAILURES}'))
    end
    if ARGV[2] == '1' then
      redis.call('HINCRBY', '{FAILURES}', ARGV[1], 1)
      if redis.call('HINCRBY', '{FAILURES}', 'all', 1) == 1 then
        redis.call('PEXPIRE', '{FAILURES}', {SECONDS * 1000})
      end
    end
    return 0
""")

COOKIE = "tallyd_console"
# On the wall clock, like every signature: moving the test clock signs nobody out.
SESSION_SECONDS = 12 * 3600


async def throttle_sign_in(request: Request, *, failed: bool) -> None:
    """Counts wrong keys. Past the limit the right one fails too, or a guess could be told apart."""
    address = f"from {request.client.host if request.client else ''}"
    if wait := await run_script(request.app.state.ctx.redis, _ATTEMPT, address, int(failed)):
        seconds = -(-wait // 1000)
        message = f"Too many failed sign-ins. Try again in {seconds} s."
        raise HttpError(429, "too_many_attempts", message, {"Retry-After": str(seconds)})


def _settings(request: Request) -> Settings:
    ctx: Context = request.app.state.ctx
    return ctx.settings


def _signer(request: Request) -> TimestampSigner:
    if (key := _settings(request).admin_key) is None:
        message = "The console is disabled. Set TALLYD_ADMIN_KEY and restart tallyd to enable it."
        raise HttpError(401, "console_closed", message)
    return TimestampSigner(
        key.get_secret_value(), "console", key_derivation="hmac", digest_method=hashlib.sha256
    )


async def _form(request: Request) -> dict[str, str]:
    return dict(parse_qsl((await request.body()).decode(errors="replace")))


Form = Annotated[dict[str, str], Depends(_form)]


def require_same_origin(request: Request) -> None:
    """Rejects a cross-site request. A client with neither header is no browser, so it passes."""
    if site := request.headers.get("sec-fetch-site"):
        ours = site in ("same-origin", "none")
    elif origin := request.headers.get("origin"):
        hosts = (request.headers.get("host"), urlsplit(_settings(request).outside_url).netloc)
        ours = origin.partition("://")[2] in hosts
    else:
        ours = True
    if not ours:
        raise HttpError(403, "cross_site", "This request came from another site. Nothing was done.")


def _set_cookie(request: Request, response: Response, value: str, seconds: int) -> None:
    # Behind a proxy that ends TLS, only the browser knows the scheme.
    secure = request.headers.get("origin", str(request.url)).startswith("https:")
    # With no path, the browser takes the form's folder: the console, under whatever prefix.
    response.set_cookie(COOKIE, value, seconds, path=None, secure=secure, httponly=True)


async def open_session(request: Request, response: Response, key: str) -> bool:
    """Sets the session cookie, or returns False if the key is not the admin key."""
    signer = _signer(request)
    role = ApiKeys(_settings(request)).role_of(key.strip().encode())
    await throttle_sign_in(request, failed=role != "admin")
    if role != "admin":
        return False
    _set_cookie(request, response, signer.sign(secrets.token_hex(16)).decode(), SESSION_SECONDS)
    return True


def close_session(request: Request, response: Response) -> None:
    _set_cookie(request, response, "", 0)


async def _authenticate(request: Request) -> str | None:
    """Requires a session or the admin key. Returns the session's CSRF token; a key needs none."""
    signer = _signer(request)
    try:
        return signer.unsign(request.cookies.get(COOKIE, ""), SESSION_SECONDS).decode()
    except BadData:
        pass
    keys = ApiKeys(_settings(request))
    if key := bearer_key(request):
        await throttle_sign_in(request, failed=keys.role_of(key) is None)
    if keys.require(request) != "admin":
        raise HttpError(403, "forbidden", "The console needs TALLYD_ADMIN_KEY.")
    return None


async def _signed_in(request: Request, form: Form) -> Context:
    token = request.state.csrf = await _authenticate(request)
    if request.method == "POST":
        require_same_origin(request)
        if token and not hmac.compare_digest(form.get("csrf", "").encode(), token.encode()):
            message = "This form is out of date, and nothing was done. Reload it and try again."
            raise HttpError(403, "stale_form", message)
    ctx: Context = request.app.state.ctx
    return ctx.because("console")


SIGNED_IN = Depends(_signed_in)
Ops = Annotated[Context, SIGNED_IN]
