"""An account's packs in the form that the client's `packs.lua` describes."""

from datetime import UTC, datetime

from billing.catalog.model import Catalog
from billing.packs.terms import drawing_quota
from billing.quotas.figures import Figures


def encode_packs(figures: Figures, catalog: Catalog) -> str:
    text = ""
    for meter, stock in figures.packs.items():
        now = datetime.fromtimestamp(stock.as_of, UTC)
        account = figures.account.as_of(now, catalog)
        quota = drawing_quota(account, catalog, meter)
        text += f"|{meter} {stock.as_of} {'' if quota is None else quota} "
        text += "".join(f"p{at}:{ends or ''}:{left}" for at, ends, left in stock.unspent)
        text += "".join(f"d{at}:{units}" for at, units in stock.draws)
        text += "".join("q{}:{}:{}".format(*past) for past in stock.past_quotas)
        if quota is not None:
            window = account.window(catalog, now)
            limit = figures.quotas(catalog, now)[meter].limit or 0
            added = limit - quota - figures.granted(meter, window)
            text += f";{meter} {int(window.start.timestamp())} {added}"
    return text
