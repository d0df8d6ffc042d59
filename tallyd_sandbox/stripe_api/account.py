"""One Stripe account, with all its resources."""

from .portal import Portal
from .previews import Previews
from .refunds import Refunds
from .testing import Testing
from .webhook_endpoints import WebhookEndpoints


class Account(Testing, Previews, Refunds, Portal, WebhookEndpoints):
    pass
