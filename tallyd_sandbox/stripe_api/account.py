"""One Stripe account, with all its resources."""

from .clock import Clock
from .portal import Portal
from .previews import Previews
from .refunds import Refunds
from .webhook_endpoints import WebhookEndpoints


class Account(Clock, Previews, Refunds, Portal, WebhookEndpoints):
    pass
