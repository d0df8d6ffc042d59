-- Grandfathered terms, and assigned plans and overrides that end. `Account` explains its columns.
ALTER TABLE tallyd.accounts
    ADD plans_since jsonb NOT NULL DEFAULT '{}',
    ADD grandfathering_ended_at timestamptz,
    ADD assigned_until timestamptz,
    ADD after_assignment jsonb,
    ADD overrides_until jsonb NOT NULL DEFAULT '{}',
    ADD review_at timestamptz;
CREATE INDEX accounts_to_review ON tallyd.accounts (review_at) WHERE review_at IS NOT NULL;

-- `plan_since` is null while it has had one plan. `plan_changed_at` is the latest change that an event showed.
ALTER TABLE tallyd.subscriptions ADD plan_since timestamptz, ADD plan_changed_at timestamptz;

-- The plan's terms with each entry's merged in.
CREATE TABLE tallyd.grandfathered (
    plan text NOT NULL REFERENCES tallyd.plans ON DELETE CASCADE,
    before timestamptz NOT NULL,
    until timestamptz,
    features text[] NOT NULL,
    quotas jsonb NOT NULL,
    limits jsonb NOT NULL,
    rate_limits jsonb NOT NULL,
    PRIMARY KEY (plan, before)
);
-- The entry's `before`, or null for the plan's own caps.
ALTER TABLE tallyd.plan_caps ADD grandfathered timestamptz;

UPDATE tallyd.subscriptions s SET plan_since = changed.at
FROM (SELECT data ->> 'subscription' AS id, max(at) AS at FROM tallyd.audit
      WHERE kind = 'subscription_changed'
        AND data @? '$.changes[*] ? (@.field == "plan" && @.ours != null)'
      GROUP BY 1) changed
WHERE s.id = changed.id;

-- The timeline says when tallyd heard of a plan, so an earlier time of the fact itself counts first.
UPDATE tallyd.accounts a SET plans_since = jsonb_build_object(a.plan, floor(extract(epoch FROM coalesce(
    least(
        (SELECT min(coalesce(s.plan_since, nullif(s.created_at, 'epoch'))) FROM tallyd.subscriptions s
         WHERE s.account_id = a.id AND s.plan = a.plan AND s.status IN ('active', 'trialing', 'past_due')),
        (SELECT CASE WHEN data #>> '{previous,status}' = 'none' AND data ->> 'status' = 'none'
                          OR a.assigned_plan = a.plan AND EXISTS (
                              SELECT FROM tallyd.audit i
                              WHERE i.account_id = a.id AND i.at = moved.at AND i.kind = 'plan_assigned'
                                AND i.data ->> 'reason' = 'imported') THEN a.created_at
                     WHEN data ->> 'status' = 'expired' AND data ->> 'plan_source' = 'default plan'
                          AND data #>> '{previous,status}' IN ('none', 'trialing')
                         THEN least(at, a.trial_ends_at)
                     ELSE at END
         FROM tallyd.audit moved
         WHERE account_id = a.id AND kind = 'standing_changed' AND data ->> 'plan' = a.plan
           AND data #>> '{previous,plan}' IS DISTINCT FROM a.plan
         ORDER BY id DESC LIMIT 1)),
    a.created_at)))::bigint)
WHERE a.plan IS NOT NULL;

-- What an account's terms depend on now, where time alone can change it: `Account.as_of`.
CREATE VIEW tallyd.terms_basis AS
SELECT a.id AS account_id, CASE WHEN t.over THEN 'expired' ELSE c.status END AS status, p.plan, c.quantity,
       CASE WHEN a.overrides_until = '{}' THEN a.overrides ELSE a.overrides - ARRAY(
           SELECT key FROM jsonb_each(a.overrides_until)
           WHERE to_timestamp(value::bigint) <= (SELECT tallyd.now())) END AS overrides,
       CASE WHEN EXISTS (SELECT FROM tallyd.grandfathered) THEN (
           SELECT CASE WHEN g.until IS NULL OR g.until > (SELECT tallyd.now()) THEN g.before END
           FROM tallyd.grandfathered g
           WHERE g.plan = p.plan AND g.before > coalesce(
               to_timestamp((a.plans_since -> p.plan)::bigint),
               CASE WHEN p.plan IS DISTINCT FROM c.plan
                        THEN greatest(a.trial_ends_at, CASE WHEN n.next IS NOT NULL THEN a.assigned_until END)
                    WHEN p.plan IS DISTINCT FROM a.plan THEN a.assigned_until END)
           ORDER BY g.before LIMIT 1) END AS grandfathered
FROM tallyd.accounts a,
LATERAL (SELECT CASE WHEN a.assigned_until <= (SELECT tallyd.now()) THEN a.after_assignment END AS next) n,
LATERAL (
    SELECT CASE WHEN n.next IS NULL THEN a.status ELSE n.next ->> 'status' END AS status,
           CASE WHEN n.next IS NULL THEN a.plan ELSE n.next ->> 'plan' END AS plan,
           CASE WHEN n.next IS NULL THEN a.quantity ELSE (n.next ->> 'quantity')::integer END AS quantity,
           CASE WHEN n.next IS NULL THEN a.subscription_id ELSE n.next ->> 'subscription_id' END AS subscription_id
) c,
LATERAL (
    SELECT c.status = 'trialing' AND c.subscription_id IS NULL
        AND a.trial_ends_at <= (SELECT tallyd.now()) AS over
) t,
LATERAL (SELECT CASE WHEN t.over THEN (SELECT key FROM tallyd.plans WHERE is_default) ELSE c.plan END AS plan) p;

CREATE OR REPLACE VIEW tallyd.standings AS
SELECT account_id, status, plan FROM tallyd.terms_basis;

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
             ELSE (coalesce(s.overrides -> m.name, coalesce(old.quotas, p.quotas) -> m.name) #>> '{}')::numeric + (
                 SELECT coalesce(sum((d.quotas ->> m.name)::numeric * (a.addons ->> d.key)::numeric), 0)
                 FROM tallyd.addons d WHERE a.addons ? d.key
             ) + (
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
       coalesce(c.used, 0) AS used, p."limit"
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
LEFT JOIN tallyd.cap_counters c
    ON (c.account_id, c.meter, c.per, c."each", c.starts_at)
        = (q.account_id, p.meter, p.per, p."each", w.starts_at);

CREATE OR REPLACE VIEW tallyd.entitlements AS
SELECT w.id AS workspace, a.id AS account_id, s.status, s.plan, s.plan IS NOT NULL AS has_access,
       a.trial_ends_at, a.payment_failed,
       ARRAY(
           SELECT feature FROM unnest(coalesce(old.features, p.features) || ARRAY(
               SELECT DISTINCT feature COLLATE "C" FROM (
                   SELECT unnest(d.features) FROM tallyd.addons d WHERE a.addons ? d.key
                   UNION ALL
                   SELECT substr(k, 9) FROM jsonb_object_keys(s.overrides) k WHERE starts_with(k, 'feature:')
               ) added (feature)
               WHERE p.key IS NOT NULL AND feature <> ALL (coalesce(old.features, p.features)) ORDER BY 1
           ) COLLATE "default") WITH ORDINALITY f (feature, n)
           WHERE s.overrides -> ('feature:' || feature) IS DISTINCT FROM '0' ORDER BY n
       ) AS features,
       coalesce((
           SELECT jsonb_object_agg(l.key, (l.value #>> '{}')::numeric + (
               SELECT coalesce(sum((d.limits ->> l.key)::numeric * (a.addons ->> d.key)::numeric), 0)
               FROM tallyd.addons d WHERE a.addons ? d.key))
           FROM jsonb_each(
               coalesce(old.limits, p.limits)
               || CASE WHEN p.per_seat IS NULL OR s.quantity IS NULL THEN '{}'
                       ELSE jsonb_build_object(p.per_seat, s.quantity) END
               || (SELECT coalesce(jsonb_object_agg(substr(key, 7), value), '{}')
                   FROM jsonb_each(s.overrides) WHERE starts_with(key, 'limit:'))) l
       ), '{}') AS limits,
       coalesce(old.rate_limits, p.rate_limits, '{}') AS rate_limits,
       coalesce((
           SELECT jsonb_object_agg(
               q.meter, jsonb_build_object('used', q.used, 'limit', q."limit", 'status', q.status))
           FROM tallyd.quotas q WHERE q.account_id = a.id
       ), '{}') AS meters
FROM tallyd.workspaces w
JOIN tallyd.accounts a ON a.id = w.account_id
JOIN tallyd.terms_basis s ON s.account_id = a.id
LEFT JOIN tallyd.plans p ON p.key = s.plan
LEFT JOIN tallyd.grandfathered old ON (old.plan, old.before) = (s.plan, s.grandfathered);
