-- What `tallyd plans move` has asked for each subscription, and how far that has come.
CREATE TABLE tallyd.plan_moves (
    subscription_id text PRIMARY KEY REFERENCES tallyd.subscriptions ON DELETE CASCADE,
    account_id text COLLATE "C" NOT NULL REFERENCES tallyd.accounts ON DELETE CASCADE,
    from_plan text NOT NULL,
    to_plan text NOT NULL,
    "interval" text,
    -- Null if the plan has none at this interval.
    price text,
    not_before timestamptz,
    undo boolean NOT NULL DEFAULT false,
    state text NOT NULL DEFAULT 'waiting',
    reason text,
    finished boolean NOT NULL DEFAULT false,
    -- The price last sent to Stripe's schedule, which tells a move from the customer's own change.
    written text,
    -- What the customer was last told, while it stands.
    announced jsonb,
    -- A digest of the subscription when the move was last worked on. A change makes it due again.
    seen text
);
CREATE INDEX plan_moves_by_account ON tallyd.plan_moves (account_id);
CREATE INDEX plan_moves_open ON tallyd.plan_moves (subscription_id) WHERE NOT finished;
