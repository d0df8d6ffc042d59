"""Refunds, credit notes and disputes in the mirror, and their sums on each invoice.

A refund or a dispute names only its payment, so payments are kept to lead to the invoice.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import astuple
from datetime import datetime
from typing import NamedTuple

from billing.changes import Change
from billing.context import Transaction
from billing.journal import clear_alerts
from billing.stripe.payment_models import FINAL, UNDONE, Payment, Reversal, ReversalKind
from billing.subscriptions.mirror.rows import Difference, compare


class _Dated(NamedTuple):
    reversal: Reversal
    at: datetime


async def record_payment(tx: Transaction, payment: Payment) -> None:
    await tx.db.execute(
        """INSERT INTO tallyd.payments AS old (id, invoice_id, customer_id, amount, created_at, seen_at)
           SELECT id, $2, $3, $4, $5, $6 FROM unnest($1::text[]) id WHERE NOT EXISTS (
               SELECT FROM tallyd.erased WHERE kind = 'customer' AND digest = tallyd.digest($3))
           ON CONFLICT (id) DO UPDATE SET invoice_id = coalesce($2, old.invoice_id),
               customer_id = coalesce($3, old.customer_id), amount = coalesce($4, old.amount),
               created_at = coalesce($5, old.created_at)""",
        list(dict.fromkeys(payment.ids)),
        payment.invoice,
        payment.customer,
        payment.amount,
        payment.created_at,
        tx.now,
    )


async def record_reversal(tx: Transaction, reversal: Reversal, at: datetime | None) -> None:
    """Upserts a reversal. An open state never replaces an outcome; otherwise the newer stands."""
    await tx.db.execute(
        """INSERT INTO tallyd.reversals AS old
               (id, route, source, amount, currency, status, reason, is_total, at)
           VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)
           ON CONFLICT (id) DO UPDATE SET amount = $4, status = $6, reason = $7, at = $9
           WHERE (old.amount, old.status) <> ($4, $6)
             AND ($6 = ANY ($10), $9, $4) >= (old.status = ANY ($10::text[]), old.at, old.amount)""",
        *astuple(reversal),
        at or tx.now,
        FINAL,
    )


async def match_payments(tx: Transaction, customer: str) -> None:
    """Ties each charge that has no invoice to the only one of that amount that was then open.

    An invoice that another payment of the same kind is known to have paid is left out.
    """
    await tx.db.execute(
        """UPDATE tallyd.payments p SET invoice_id = (
               SELECT min(id) FROM tallyd.invoices i
               WHERE customer_id = $1 AND amount_paid = p.amount AND p.created_at
                     BETWEEN created_at - interval '1 minute' AND paid_at + interval '1 minute'
                 AND NOT EXISTS (SELECT FROM tallyd.payments WHERE invoice_id = i.id
                                   AND starts_with(id, 'pi_') = starts_with(p.id, 'pi_'))
               HAVING count(*) = 1)
           WHERE customer_id = $1 AND invoice_id IS NULL""",
        customer,
    )


async def update_invoice_totals(change: Change, customer: str) -> list[Difference]:
    """Sums reversals onto a locked customer's invoices. Call `recompute_billing_status` next."""
    rows = await change.db.fetch(
        """SELECT i.id, i.account_id, i.amount_refunded, i.amount_credited, i.disputes, r.at,
                  r.id, r.route, r.source, r.amount, r.currency, r.status, r.reason, r.is_total
           FROM tallyd.invoices i JOIN tallyd.reversals r ON r.source = ANY (
               i.id || ARRAY(SELECT id FROM tallyd.payments WHERE invoice_id = i.id))
           WHERE i.customer_id = $1 ORDER BY r.id""",
        customer,
    )
    found: dict[str, list[_Dated]] = defaultdict(list)
    for row in rows:
        found[row[0]].append(_Dated(Reversal(*row[6:]), row[5]))
    differences = []
    for id, (account_id, *old) in {row[0]: row[1:5] for row in rows}.items():
        disputes = [
            {"id": each.id, "status": each.status, "amount": each.amount, "reason": each.reason}
            for each, _ in found[id]
            if each.route == "dispute"
        ]
        new = [_total(found[id], "refund"), _total(found[id], "credit_note"), disputes]
        if new == old:
            continue
        await change.db.execute(
            """UPDATE tallyd.invoices SET amount_refunded = $2, amount_credited = $3, disputes = $4,
                      untold = true WHERE id = $1""",
            id,
            *new,
        )
        await clear_alerts(change, *(unmatched_dispute_key(str(each["id"])) for each in disputes))
        before, after = ([each["status"] for each in of] for of in (old[2], disputes))
        pairs = {"refunded": (old[0], new[0]), "credited": (old[1], new[1])}
        differences += compare(id, pairs | {"disputes": (before, after)}) if account_id else []
    return differences


async def load_reversals(tx: Transaction, payment: str) -> tuple[int, list[Reversal]]:
    """How much of one payment has been refunded, and its disputes."""
    rows = await tx.db.fetch(
        """SELECT at, id, route, source, amount, currency, status, reason, is_total
           FROM tallyd.reversals WHERE source = $1 ORDER BY id""",
        payment,
    )
    known = [_Dated(Reversal(*row[1:]), row[0]) for row in rows]
    return _total(known, "refund"), [each for each, _ in known if each.route == "dispute"]


def unmatched_dispute_key(dispute: str) -> str:
    return f"unplaced_dispute:{dispute}"


def _total(known: Sequence[_Dated], route: ReversalKind) -> int:
    """The amount reversed: the greater of single ones and Stripe's totals, as either may be absent."""
    singles = [
        each for each in known if each.reversal.route == route and not each.reversal.is_total
    ]
    summed = 0
    for total, at in known:
        if total.route == route and total.is_total:
            undone_since = (
                single.amount
                for single, when in singles
                if single.status in UNDONE and single.source == total.source and when >= at
            )
            summed += total.amount - sum(undone_since)
    return max(summed, sum(single.amount for single, _ in singles if single.takes_money))
