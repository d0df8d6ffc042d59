"""Configuration, from the environment and `.env`."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import quote, unquote, urlsplit

from dotenv.parser import parse_stream
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    SecretStr,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_settings import BaseSettings, DotEnvSettingsSource, EnvSettingsSource

from billing.errors import ConfigError
from billing.plumbing.config_files import text_encoding

_PORTS = {"smtp": 587, "smtps": 465}
THIS_MACHINE = ("localhost", "127.0.0.1", "::1")
SANDBOX_KEY_PREFIX = "sk_test_tallyd_sandbox_"

_UNPREFIXED = frozenset(
    {
        "database_url",
        "redis_url",
        "port",
        "stripe_webhook_secret",
        "stripe_secret_key",
        "stripe_api_base",
        "resend_api_key",
        "resend_api_url",
        "smtp_url",
        "app_url",
    }
)


@dataclass(frozen=True)
class SmtpAddress:
    host: str
    port: int
    tls: bool
    starttls: bool
    user: str
    password: str = field(repr=False)

    @property
    def needs_tls(self) -> bool:
        """Whether STARTTLS is required: a password travels in the clear only if the URL says so."""
        return self.starttls and self.host not in THIS_MACHINE


def parse_smtp_url(url: str) -> SmtpAddress:
    """Parses SMTP_URL. Raises ValueError, with no part of the URL in its text."""
    try:
        parts = urlsplit(url)
        port = parts.port or _PORTS[parts.scheme]
        is_whole = parts.path in ("", "/") and not parts.fragment and parts.scheme in _PORTS
    except (ValueError, KeyError):
        is_whole = False
    if not (is_whole and parts.hostname):
        raise ValueError(
            "must look like smtp://USER:PASSWORD@HOST:587 or smtps://USER:PASSWORD@HOST:465, "
            "with special characters in the password percent-encoded"
        )
    if parts.query not in ("", "starttls=off"):
        raise ValueError("takes only the parameter starttls=off")
    user, password = unquote(parts.username or ""), unquote(parts.password or "")
    return SmtpAddress(
        parts.hostname, port, parts.scheme == "smtps", not parts.query, user, password
    )


def variable(field: str) -> str:
    return field.upper() if field in _UNPREFIXED else f"TALLYD_{field.upper()}"


def _web_address(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise ValueError("must be a URL that starts with http:// or https://")
    return url


def _base_address(url: str) -> str:
    return _web_address(url).rstrip("/")


def _webhook_path(path: str) -> str:
    if not re.fullmatch(r"/[A-Za-z0-9._~/-]*", path):
        raise ValueError("must be a path such as /webhooks/stripe, with no host and no query")
    if path in ("/v1/usage", "/healthz"):
        raise ValueError(f"{path} is already used by the receiver")
    return path


def _instance_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}", name):
        raise ValueError("must be a name such as staging: up to 100 letters, digits, . _ and -")
    return name


def _smtp_url(url: SecretStr) -> SecretStr:
    parse_smtp_url(url.get_secret_value())
    return url


def _listed(secrets: SecretStr | None) -> list[str]:
    given = secrets.get_secret_value() if secrets else ""
    return [secret.strip() for secret in given.split(",") if secret.strip()]


def _from_home(path: Path) -> Path:
    """Expands a leading `~`, which no shell has done for `.env`."""
    return Path.home().joinpath(*path.parts[1:]) if path.parts[:1] == ("~",) else path


BaseAddress = Annotated[str, AfterValidator(_base_address)]
Place = Annotated[Path, AfterValidator(_from_home)]


class Settings(BaseModel):
    model_config = ConfigDict(alias_generator=variable, extra="forbid")

    database_url: SecretStr | None = None
    redis_url: SecretStr | None = None
    views_database_url: SecretStr | None = None
    postgres_connections: int = Field(10, ge=1)
    data_dir: Place = Path(".tallyd")
    catalog: Place | None = None
    jobs: Annotated[Place, AfterValidator(Path.absolute)] | None = None
    port: int = Field(8400, ge=0, le=65535)
    host: str = "127.0.0.1"
    api_key: SecretStr | None = None
    admin_key: SecretStr | None = None
    app_url: BaseAddress | None = None
    upgrade_url: Annotated[str, AfterValidator(_web_address)] | None = None
    public_url: BaseAddress | None = None

    stripe_webhook_secret: SecretStr | None = None
    webhook_path: Annotated[str, AfterValidator(_webhook_path)] = "/webhooks/stripe"
    stripe_secret_key: SecretStr | None = None
    stripe_api_base: BaseAddress | None = None
    instance: Annotated[str, AfterValidator(_instance_name)] | None = None
    former_instance: Annotated[str, AfterValidator(_instance_name)] | None = None

    resend_api_key: SecretStr | None = None
    resend_api_url: BaseAddress | None = None
    resend_rate: int = Field(2, ge=1)
    smtp_url: Annotated[SecretStr, AfterValidator(_smtp_url)] | None = None
    email_from: str | None = None
    templates: Place | None = None
    notify_url: Annotated[str, AfterValidator(_web_address)] | None = None
    notify_secret: SecretStr | None = None

    enforce: bool = True
    rate_limits: bool = True
    max_backlog_mb: int = Field(128, ge=1)
    test_clock: bool = False
    sandbox: bool = False
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    @field_validator("log_level", mode="before")
    @classmethod
    def _any_case(cls, level: str) -> str:
        return level.lower()

    @model_validator(mode="after")
    def _no_sandbox_with_a_real_key(self) -> Self:
        key = self.stripe_secret_key
        if self.sandbox and key and not key.get_secret_value().startswith(SANDBOX_KEY_PREFIX):
            raise ValueError(
                "The sandbox cannot run beside a real Stripe key. Unset STRIPE_SECRET_KEY, also in "
                ".env. Or, to use that key, run plain `tallyd up` with another TALLYD_DATA_DIR."
            )
        return self

    @model_validator(mode="after")
    def _no_test_clock_with_real_money(self) -> Self:
        if self.test_clock and self.live_mode:
            raise ValueError("TALLYD_TEST_CLOCK cannot be used with a live STRIPE_SECRET_KEY")
        return self

    @property
    def live_mode(self) -> bool | None:
        """Whether the Stripe key is a live one; None without a key."""
        key = self.stripe_secret_key
        return None if key is None else "_live_" in key.get_secret_value()[:9]

    @property
    def webhook_secrets(self) -> list[str]:
        return _listed(self.stripe_webhook_secret)

    @property
    def notify_secrets(self) -> list[str]:
        return _listed(self.notify_secret)

    @property
    def mail_service(self) -> Literal["Resend", "SMTP"] | None:
        return "Resend" if self.resend_api_key else "SMTP" if self.smtp_url else None

    @property
    def own_url(self) -> str:
        host = "127.0.0.1" if self.host in ("0.0.0.0", "::") else self.host
        return f"http://[{host}]:{self.port}" if ":" in host else f"http://{host}:{self.port}"

    @property
    def outside_url(self) -> str:
        return self.public_url or self.app_url or self.own_url

    def upgrade_link(self, account: str, plan: str | None) -> str | None:
        """Where a customer chooses a plan. `plan` is the one to suggest."""
        if not self.upgrade_url:
            return self.app_url
        link = self.upgrade_url.replace("{account}", quote(account, safe=""))
        return link.replace("{plan}", plan or "")

    def required(self, field: Literal["database_url", "redis_url"]) -> str:
        url: SecretStr | None = getattr(self, field)
        if url is None:
            other = "redis_url" if field == "database_url" else "database_url"
            which = f" with this {variable(other)}" if getattr(self, other) else ""
            raise ConfigError(
                f"{variable(field)} is not set, and no `tallyd up` is running in {self.data_dir}"
                f"{which}. Set both DATABASE_URL and REDIS_URL, or neither and start `tallyd up`."
            )
        return url.get_secret_value()

    @cached_property
    def _secrets(self) -> set[str]:
        secrets = self.webhook_secrets + self.notify_secrets
        for value in list(self.__dict__.values()):
            if isinstance(value, SecretStr):
                secret = value.get_secret_value()
                if "://" in secret:
                    secret = secret.rpartition("@")[0].partition("://")[2].partition(":")[2]
                secrets += [secret, unquote(secret)]
        # Blanking every "postgres" or "test" would hide the message, and no secret.
        return {secret for secret in secrets if len(secret) > 8}

    def redact(self, text: str) -> str:
        """The text without any configured key or password."""
        for secret in self._secrets:
            text = text.replace(secret, "[secret]")
        return text


_VARIABLES = [variable(field) for field in Settings.model_fields]


def _check_lines(file: Path, encoding: str) -> None:
    """Refuses a bad line. The parser would skip it, and `up` might open another database."""
    with file.open(encoding=encoding) as stream:
        for entry in parse_stream(stream):
            if entry.error:
                text, line = entry.original
                line += text.removesuffix(text.lstrip()).count("\n")
                raise ConfigError(f"{file}, line {line}: write NAME=VALUE, and close any quote.")


def environment() -> dict[str, str]:
    """`.env`, overlaid with the process's variables. An empty value counts as unset."""
    file = Path(".env")
    sources = [EnvSettingsSource(BaseSettings, case_sensitive=True)]
    if file.is_file():
        encoding = text_encoding(file)
        _check_lines(file, encoding)
        sources.insert(0, DotEnvSettingsSource(BaseSettings, file, encoding, case_sensitive=True))
    return {
        name: value.strip()
        for source in sources
        for name, value in source.env_vars.items()
        if value and value.strip()
    }


def misspelt(variables: Mapping[str, str]) -> Iterator[str]:
    """Warnings of misspelt variables. Not errors: a platform may set TALLYD_… of its own."""
    for name in sorted(variables.keys() - set(_VARIABLES)):
        bare = name.upper().removeprefix("TALLYD_")
        meant = [known for known in _VARIABLES if known in (bare, name.upper())]
        if name.upper().startswith("TALLYD_"):
            meant += get_close_matches(name.upper(), _VARIABLES, n=1, cutoff=0.9)
        if meant and meant[0] not in variables:
            yield f"{name} is not a setting, and is ignored. Did you mean {meant[0]}?"


def load_settings(variables: Mapping[str, Any]) -> Settings:
    """Settings from these variables alone."""
    try:
        return Settings(**{name: variables[name] for name in _VARIABLES if name in variables})
    except ValidationError as error:
        raise ConfigError(
            "\n".join(
                ": ".join([*map(str, fault["loc"][:1]), fault["msg"].removeprefix("Value error, ")])
                for fault in error.errors()
            )
        ) from None
