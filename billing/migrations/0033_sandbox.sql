-- A row here makes this a sandbox's database, for good.
CREATE TABLE tallyd.sandbox (
    only_row boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    -- All that the local Stripe remembers, as JSON.
    stripe_state bytea
);
