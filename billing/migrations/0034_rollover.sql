ALTER TABLE tallyd.pack_lots
    -- 'plan' for what a plan `gives`, and 'rollover' for a lot that is wholly a result of the replay.
    ADD source text,
    ADD spend_first boolean NOT NULL DEFAULT false,
    -- Its expiry was set in days or as a date.
    ADD is_dated boolean NOT NULL DEFAULT false,
    -- The rest are results, for rolled-over lots. Its place in the order of use, in place of its expiry.
    ADD spend_by timestamptz,
    -- The units that it lost to a plan's `max`.
    ADD trimmed bigint NOT NULL DEFAULT 0,
    -- A trim that time alone will bring: from `trim_at` on, at most `trim_to` units are left.
    ADD trim_at timestamptz,
    ADD trim_to bigint;
CREATE UNIQUE INDEX pack_lots_rolled_over ON tallyd.pack_lots (account_id, meter, granted_at)
    WHERE source = 'rollover';

-- `QuotaPeriod.rollover` of billing/packs/ledger.py.
ALTER TABLE tallyd.pack_terms ADD rollover jsonb;

-- Where the replay stands, for a ledger with lots that are spent first. A row is a result: a `Head`
-- of billing/packs/replay.py.
CREATE TABLE tallyd.pack_heads (
    account_id text COLLATE "C" REFERENCES tallyd.accounts ON DELETE CASCADE,
    meter text,
    since timestamptz NOT NULL,
    until timestamptz NOT NULL,
    window_end timestamptz NOT NULL,
    lot bigint,
    ceiling numeric,
    carries jsonb NOT NULL,
    PRIMARY KEY (account_id, meter)
);

CREATE OR REPLACE VIEW tallyd.packs AS
SELECT l.account_id, l.pack, l.meter, l.quantity, l.spent, r.remaining,
       f.unspent - r.remaining AS expired,
       l.quantity - l.spent - f.unspent AS taken_back,
       l.granted_at, l.expires_at,
       coalesce(l.source, CASE WHEN l.session_id IS NULL THEN 'ops' ELSE 'checkout' END) AS source,
       coalesce(l.session_id, l.request_id) AS id,
       CASE WHEN l.spend_first THEN 'first' ELSE 'last' END AS spend
FROM tallyd.pack_lots l,
LATERAL (SELECT greatest(l.quantity - l.reversed - l.spent, 0) AS unspent) f,
LATERAL (
    SELECT CASE WHEN l.expires_at <= (SELECT tallyd.now()) THEN 0
                WHEN l.trim_at <= (SELECT tallyd.now()) THEN least(f.unspent - l.trimmed, l.trim_to)
                ELSE f.unspent - l.trimmed END AS remaining
) r;
