-- What a change means for the period's end, kept until the customer confirms its payment.
CREATE TABLE tallyd.awaited_changes (
    subscription_id text PRIMARY KEY REFERENCES tallyd.subscriptions ON DELETE CASCADE,
    invoice_id text NOT NULL,
    -- Line items: `now` and `later` as asked for, and `had` as scheduled before, if any were.
    phases jsonb NOT NULL
);
