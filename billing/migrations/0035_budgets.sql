-- Adjustable caps, quotas by seat, and prorated or withheld quotas. `Account` explains its columns.
ALTER TABLE tallyd.accounts
    ADD cap_settings jsonb,
    ADD quota_shortfall jsonb,
    ADD prorated_until timestamptz,
    ADD window_plans_since jsonb,
    ADD quota_withheld boolean NOT NULL DEFAULT false;

-- The settings of single users and workspaces.
CREATE TABLE tallyd.cap_settings (
    account_id text COLLATE "C" NOT NULL REFERENCES tallyd.accounts ON DELETE CASCADE,
    meter text COLLATE "C" NOT NULL,
    per text COLLATE "C" NOT NULL,
    "each" text COLLATE "C" NOT NULL,
    who text COLLATE "C" NOT NULL,
    "limit" bigint NOT NULL,
    by_ops boolean NOT NULL,
    PRIMARY KEY (account_id, meter, per, "each", who)
);

-- `item_history` is a list of `ItemsSeen`. `period_unpaid` is `Arrears.covers_period`.
ALTER TABLE tallyd.subscriptions ADD item_history jsonb, ADD period_unpaid boolean NOT NULL DEFAULT false;
UPDATE tallyd.subscriptions s SET period_unpaid = true
WHERE unpaid_since IS NOT NULL AND EXISTS (
    SELECT FROM tallyd.invoices i
    WHERE i.account_id = s.account_id AND i.subscription_id = s.id AND i.status <> 'paid'
      AND coalesce(i.due_at, i.created_at) = s.unpaid_since AND i.reason IS DISTINCT FROM 'subscription_update');

ALTER TABLE tallyd.plans ADD quotas_per_seat jsonb NOT NULL DEFAULT '{}';
ALTER TABLE tallyd.grandfathered ADD quotas_per_seat jsonb NOT NULL DEFAULT '{}';
ALTER TABLE tallyd.plan_caps ALTER "limit" DROP NOT NULL, ADD adjustable boolean NOT NULL DEFAULT false;

CREATE OR REPLACE VIEW tallyd.quotas AS
SELECT a.id AS account_id, m.name AS meter, w.starts AS window_start, w.ends AS window_end,
       f.used, f.quota AS "limit",
       CASE WHEN f.used >= f.quota + div(f.quota * m.grace_percent, 100) THEN 'hard_limit'
            WHEN f.used >= f.quota THEN 'soft_limit'
            WHEN f.used * 5 >= f.quota * 4 THEN 'warning'
            ELSE 'ok' END AS status
FROM tallyd.accounts a
JOIN tallyd.terms_basis s ON s.account_id = a.id
LEFT JOIN tallyd.plans p ON p.key = s.plan
LEFT JOIN tallyd.grandfathered old ON (old.plan, old.before) = (s.plan, s.grandfathered)
CROSS JOIN tallyd.meters m,
LATERAL tallyd.window_of(
    m.window_rule,
    coalesce(CASE WHEN m.window_rule = 'billing_month' THEN a.billing_anchor END,
             a.window_anchor, a.created_at),
    (SELECT tallyd.now())
) w,
LATERAL (
    SELECT CASE WHEN s.overrides ? m.name THEN (s.overrides ->> m.name)::numeric
                ELSE (coalesce(old.quotas, p.quotas) ->> m.name)::numeric + coalesce(
                    (coalesce(old.quotas_per_seat, p.quotas_per_seat) ->> m.name)::numeric * coalesce(
                        s.quantity,
                        (coalesce(s.overrides -> ('limit:' || p.per_seat),
                                  coalesce(old.limits, p.limits) -> p.per_seat) #>> '{}')::numeric,
                        1), 0) END + (
               SELECT coalesce(sum((d.quotas ->> m.name)::numeric * (a.addons ->> d.key)::numeric), 0)
               FROM tallyd.addons d WHERE a.addons ? d.key) AS quota
    OFFSET 0
) whole,
LATERAL (
    SELECT
        coalesce(CASE WHEN m.aggregation = 'latest' THEN (
            SELECT sum(g.value) FROM tallyd.gauges g
            JOIN tallyd.workspaces ws ON ws.id = g.workspace AND ws.account_id = g.account_id
            WHERE g.account_id = a.id AND g.meter = m.name
        ) ELSE (
            SELECT c.used FROM tallyd.counters c
            WHERE c.account_id = a.id AND c.window_start = w.starts AND c.meter = m.name
        ) END, 0) AS used,
        CASE WHEN p.key IS NULL THEN 0
             WHEN m.name = ANY (a.exemptions) THEN NULL
             WHEN whole.quota IS NULL THEN NULL
             ELSE CASE WHEN m.aggregation = 'sum' AND a.quota_withheld THEN 0
                       ELSE greatest(least(whole.quota, 9007199254740991) - coalesce(
                           CASE WHEN m.aggregation = 'sum' AND a.prorated_until > (SELECT tallyd.now())
                                THEN (a.quota_shortfall ->> m.name)::numeric END, 0), 0) END + (
                 SELECT coalesce(sum(g.quantity), 0) FROM tallyd.grants g
                 WHERE g.account_id = a.id AND g.meter = m.name
                   AND g.granted_at >= w.starts AND g.granted_at < w.ends
             ) END AS quota
    OFFSET 0
) base,
-- As `Stock.limit` in billing/packs/stock.py.
LATERAL (
    SELECT base.used, CASE
        WHEN m.name <> ALL (a.pack_meters) OR m.aggregation <> 'sum' OR p.key IS NULL
             OR base.quota IS NULL THEN base.quota
        ELSE (
            SELECT greatest(base.quota + d.drawn + k.units, CASE WHEN k.units > 0 THEN
                div((base.used + k.units) * 100 + 99 + m.grace_percent, 100 + m.grace_percent) END)
            FROM (SELECT coalesce(sum(remaining), 0) AS units FROM tallyd.packs
                  WHERE account_id = a.id AND meter = m.name) k,
                 (SELECT coalesce(sum(drawn), 0) AS drawn FROM tallyd.pack_spans
                  WHERE account_id = a.id AND meter = m.name AND since >= w.starts AND since < w.ends) d
        ) END AS quota
    OFFSET 0
) f;

CREATE OR REPLACE VIEW tallyd.caps AS
SELECT q.account_id, p.meter, p.per, p."each", nullif(c.who, '') AS who, w.starts_at, w.resets_at,
       c.used, l."limit", c."limit" IS NOT NULL AS has_own_limit
FROM tallyd.terms_basis s
JOIN tallyd.accounts a ON a.id = s.account_id
JOIN tallyd.plan_caps p ON p.plan = s.plan AND p.grandfathered IS NOT DISTINCT FROM s.grandfathered
    AND p.meter <> ALL (a.exemptions)
JOIN tallyd.quotas q ON q.account_id = s.account_id AND q.meter = p.meter
CROSS JOIN LATERAL (SELECT date_trunc(nullif(p.per, 'window'), (SELECT tallyd.now()), 'UTC')) d (at)
CROSS JOIN LATERAL (
    SELECT coalesce(d.at, q.window_start), coalesce(d.at + interval '1 hour' *
        CASE p.per WHEN 'hour' THEN 1 WHEN 'day' THEN 24 WHEN 'week' THEN 168 END, q.window_end)
) w (starts_at, resets_at)
CROSS JOIN LATERAL (
    WITH known AS (
        SELECT who, coalesce(used, 0) AS used, "limit", by_ops
        FROM (SELECT who, used FROM tallyd.cap_counters c
              WHERE (c.account_id, c.meter, c.per, c."each", c.starts_at)
                  = (q.account_id, p.meter, p.per, p."each", w.starts_at)) counted
        FULL JOIN (SELECT who, "limit", by_ops FROM tallyd.cap_settings o
                   WHERE p.adjustable AND (o.account_id, o.meter, o.per, o."each")
                       = (q.account_id, p.meter, p.per, p."each")) own USING (who))
    SELECT * FROM known
    UNION ALL
    SELECT '', 0, NULL, NULL WHERE NOT EXISTS (SELECT FROM known WHERE "limit" IS NULL)
) c
CROSS JOIN LATERAL (
    SELECT CASE WHEN p.adjustable THEN a.cap_settings -> concat_ws(':', p.meter, p.per, p."each") END
) shared (setting)
-- As `CapSetting.under`, for the nearest setting.
CROSS JOIN LATERAL (
    SELECT least(coalesce(c."limit", (shared.setting ->> 0)::bigint),
                 CASE WHEN NOT coalesce(c.by_ops, (shared.setting ->> 1)::boolean, false) THEN p."limit" END)
) l ("limit")
WHERE l."limit" IS NOT NULL;
