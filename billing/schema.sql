-- Generated from billing/migrations/ by `make schema`. Do not edit: add a migration.
-- This is today's schema, for reading. tallyd never runs it. The migrations' comments give reasons.

SET check_function_bodies = off;
CREATE SCHEMA tallyd;

CREATE SEQUENCE tallyd.sweep_round AS bigint START 1 INCREMENT 1;

CREATE OR REPLACE FUNCTION tallyd.digest(id text)
 RETURNS bytea
 LANGUAGE sql
 STABLE
AS $function$
    SELECT sha256(convert_to(id, 'UTF8'))
$function$;

CREATE OR REPLACE FUNCTION tallyd.discounted(amount numeric, discounts jsonb, at timestamp with time zone)
 RETURNS numeric
 LANGUAGE plpgsql
 STABLE
AS $function$
DECLARE
    one jsonb;
BEGIN
    FOR one IN SELECT jsonb_array_elements(discounts) LOOP
        CONTINUE WHEN one ->> 'duration' = 'once' OR (one ->> 'ends_at')::timestamptz <= at;
        amount := amount * (1 - coalesce((one ->> 'percent_off')::numeric, 0) / 100)
                  - coalesce((one ->> 'amount_off')::numeric, 0);
    END LOOP;
    RETURN greatest(amount, 0);
END $function$;

CREATE OR REPLACE FUNCTION tallyd.enter(by_key boolean, OUT catalog_id integer, OUT now timestamp with time zone)
 RETURNS record
 LANGUAGE plpgsql
AS $function$
BEGIN
    -- Work that finds its rows by key costs less to run than to plan, so its plans are kept. They
    -- must then suit the tables as they will be, not as small as they were at the first call.
    IF by_key THEN
        PERFORM set_config('plan_cache_mode', 'force_generic_plan', true),
                set_config('enable_seqscan', 'off', true);
    END IF;
    PERFORM pg_advisory_xact_lock_shared(32758220561540098),
            set_config('TimeZone', 'UTC', true),
            set_config('jit', 'off', true),
            -- A process that hangs must not keep its row locks.
            set_config('idle_in_transaction_session_timeout', '45s', true);
    SELECT s.catalog_id, clock_timestamp() + s.clock_offset_micros * interval '1 microsecond'
    INTO catalog_id, now FROM tallyd.state s;
END $function$;

CREATE OR REPLACE FUNCTION tallyd.event_key(id text, workspace text, meter text)
 RETURNS bytea
 LANGUAGE sql
 IMMUTABLE PARALLEL SAFE
AS $function$
    SELECT decode(replace(
               CASE WHEN id LIKE '________-____-____-____-____________' THEN left(id, 11) ELSE id END,
               E'\\', E'\\\\'), 'escape')
        || substr(sha256(decode(replace(
               workspace || E'\n' || meter || E'\n' || id, E'\\', E'\\\\'), 'escape')), 1, 12)
$function$;

CREATE OR REPLACE FUNCTION tallyd.hold_customers(customers text[], subscriptions text[], named text[], events text[])
 RETURNS TABLE(account_id text, linked boolean, deleted boolean, erased boolean, seen boolean, status text, plan text, has_email boolean)
 LANGUAGE plpgsql
AS $function$
BEGIN
    RAISE cannot_connect_now USING MESSAGE = 'A newer tallyd has migrated the schema. Upgrade this process.';
END $function$;

CREATE OR REPLACE FUNCTION tallyd.hold_parties(customers text[], subscriptions text[], names text[], own boolean[], emails text[], events text[])
 RETURNS TABLE(link text, moved_at timestamp with time zone, deleted boolean, erased boolean, seen boolean, ours boolean, owner text, named text, named_exists boolean, names_own boolean, email text)
 LANGUAGE plpgsql
AS $function$
BEGIN
    PERFORM pg_advisory_xact_lock(key) FROM (
        SELECT hashtextextended('tallyd ' || coalesce(customer, event), 0) AS key
        FROM unnest(customers, events) AS given (customer, event) ORDER BY 1) keys;
    PERFORM FROM tallyd.accounts a WHERE a.id = ANY ((names
        || ARRAY(SELECT c.account_id COLLATE "default" FROM tallyd.customers c WHERE c.id = ANY (customers))
        || ARRAY(SELECT s.account_id COLLATE "default" FROM tallyd.subscriptions s
                 WHERE s.customer_id = ANY (customers))
        || ARRAY(SELECT k.named COLLATE "default" FROM tallyd.claims k
                 WHERE k.customer_id = ANY (customers))
    ) COLLATE "C") ORDER BY a.id FOR NO KEY UPDATE;
    RETURN QUERY
    SELECT c.account_id, c.moved_at, coalesce(c.deleted, false),
           -- A subscription that has an account is not erased, whatever it names. Nor is one that
           -- names an account which was there when another, with the same customer, was erased.
           s.account_id IS NULL AND (
               gone.subscription IS NOT NULL
               OR (gone.account IS NOT NULL AND (is_own OR c.account_id IS NULL))
               OR (gone.customer IS NOT NULL AND (is_own AND a.created_at < gone.customer) IS NOT TRUE)),
           (SELECT true FROM tallyd.webhook_events w
            WHERE w.id = event AND w.state IN ('applied', 'ignored')) IS NOT NULL,
           CASE WHEN s.id IS NOT NULL THEN s.plan_source IS NOT NULL END, s.account_id,
           CASE WHEN gone.account IS NULL THEN said.name END, a.id IS NOT NULL, is_own,
           coalesce(address, k.email)
    FROM unnest(customers, subscriptions, names, own, emails, events)
        WITH ORDINALITY AS given (customer, subscription, name, is_own, address, event, n)
    LEFT JOIN LATERAL (SELECT * FROM tallyd.customers WHERE id = given.customer OFFSET 0) c ON true
    LEFT JOIN LATERAL (SELECT id, account_id, plan_source FROM tallyd.subscriptions
                       WHERE id = given.subscription OFFSET 0) s ON true
    LEFT JOIN LATERAL (SELECT * FROM tallyd.claims WHERE subject IN (given.subscription, given.customer)
                       ORDER BY subject = given.customer LIMIT 1) k ON true
    CROSS JOIN LATERAL (SELECT coalesce(given.name COLLATE "C", k.named) AS name) said
    LEFT JOIN LATERAL (SELECT id, created_at FROM tallyd.accounts WHERE id = said.name OFFSET 0) a ON true
    CROSS JOIN LATERAL (
        SELECT max(erased_at) FILTER (WHERE kind = 'customer') AS customer,
               max(erased_at) FILTER (WHERE kind = 'subscription') AS subscription,
               max(erased_at) FILTER (WHERE kind = 'account') AS account
        FROM tallyd.erased e WHERE (e.kind, e.digest) IN (
            ('customer', tallyd.digest(given.customer)),
            ('subscription', tallyd.digest(given.subscription)),
            ('account', tallyd.digest(said.name COLLATE "default")))) gone
    ORDER BY n;
END $function$;

CREATE OR REPLACE FUNCTION tallyd.hour_of(at timestamp with time zone)
 RETURNS timestamp with time zone
 LANGUAGE sql
 IMMUTABLE PARALLEL SAFE
AS $function$
    SELECT date_bin('1 hour', at, timestamptz 'epoch')
$function$;

CREATE OR REPLACE FUNCTION tallyd.note_cost()
 RETURNS trigger
 LANGUAGE plpgsql
AS $function$
DECLARE
    paying boolean := NEW.status IN ('active', 'past_due') AND NOT NEW.collection_paused AND NOT NEW.lapsed;
    began timestamptz := greatest(NEW.created_at, NEW.trial_end);
    at timestamptz := least(tallyd.now(), CASE WHEN NEW.status = 'canceled' THEN NEW.ended_at END);
    last tallyd.cost_steps;
BEGIN
    SELECT * INTO last FROM tallyd.cost_steps WHERE subscription_id = NEW.id ORDER BY since DESC LIMIT 1;
    -- A cost that is no longer known counts as none, and the report says so.
    IF (NEW.amount IS NOT NULL AND NEW.currency IS NOT NULL AND NEW.period_months > 0) IS NOT TRUE THEN
        IF last.status IS NULL THEN
            RETURN NULL;
        END IF;
        NEW.currency := last.currency;
        NEW.amount := 0;
        NEW.period_months := 1;
    END IF;
    IF (last.is_paying, last.currency, last.amount, last.period_months, last.discounts)
        = (paying, NEW.currency, NEW.amount, NEW.period_months, NEW.discounts)
        AND (paying OR last.status = NEW.status AND last.since <= at) THEN
        RETURN NULL;
    END IF;
    -- However late it is heard of, a subscription has paid since it began or its trial ended.
    IF paying AND (last.status IS NULL OR last.status IN ('incomplete', 'trialing')) THEN
        at := least(at, began);
    ELSIF last.status IS NULL AND NEW.status IN ('canceled', 'unpaid') AND at > began + interval '1 day' THEN
        INSERT INTO tallyd.cost_steps VALUES (
            NEW.id, began, 'active', true, NEW.currency, NEW.amount, NEW.period_months, NEW.discounts);
    END IF;
    DELETE FROM tallyd.cost_steps WHERE subscription_id = NEW.id AND since >= at;
    INSERT INTO tallyd.cost_steps VALUES (
        NEW.id, at, NEW.status, paying, NEW.currency, NEW.amount, NEW.period_months, NEW.discounts);
    RETURN NULL;
END $function$;

CREATE OR REPLACE FUNCTION tallyd.now()
 RETURNS timestamp with time zone
 LANGUAGE sql
 STABLE
AS $function$
    SELECT statement_timestamp() + clock_offset_micros * interval '1 microsecond' FROM tallyd.state
$function$;

CREATE OR REPLACE FUNCTION tallyd.revenue_at(at timestamp with time zone)
 RETURNS TABLE(subscription_id text, account_id text, plan text, currency text, mrr bigint)
 LANGUAGE sql
 STABLE
AS $function$
    SELECT s.id, s.account_id, s.plan, c.currency,
           round(CASE WHEN c.discounts = '[]' THEN c.amount
                      ELSE tallyd.discounted(c.amount, c.discounts, at) END / c.period_months)::bigint
    FROM (SELECT DISTINCT ON (subscription_id) * FROM tallyd.cost_steps WHERE since <= at
          ORDER BY subscription_id DESC, since DESC) c
    JOIN tallyd.subscriptions s ON s.id = c.subscription_id
    WHERE c.is_paying AND s.account_id IS NOT NULL
$function$;

CREATE OR REPLACE FUNCTION tallyd.turn_of(id text)
 RETURNS integer
 LANGUAGE sql
 IMMUTABLE
AS $function$
    SELECT (hashtext(id COLLATE "C") & 2147483647) % 1380
$function$;

CREATE OR REPLACE FUNCTION tallyd.usage_between(account text, since timestamp with time zone, until timestamp with time zone, now timestamp with time zone DEFAULT 'infinity'::timestamp with time zone)
 RETURNS TABLE(meter text, workspace text, quantity numeric)
 LANGUAGE sql
 STABLE
AS $function$
    SELECT s.meter, s.workspace, s.quantity FROM tallyd.usage_summaries s
    WHERE s.account_id = account AND s.period = 'day'
      AND s.starts_at >= since AND s.starts_at <= until - interval '24 hours'
    UNION ALL
    SELECT s.meter, s.workspace, s.quantity FROM tallyd.usage_summaries s
    WHERE s.account_id = account AND s.period = 'hour' AND s.starts_at >= since
      AND s.starts_at < date_bin('24 hours', since - interval '1 microsecond', 'epoch') + '24 hours'
    UNION ALL
    SELECT s.meter, s.workspace, s.quantity FROM tallyd.usage_summaries s
    WHERE s.account_id = account AND s.period = 'hour'
      AND s.starts_at >= date_bin('24 hours', until, 'epoch') AND s.starts_at <= until - interval '1 hour'
      AND until <= now + interval '25 hours'
    UNION ALL
    SELECT e.meter, e.workspace, e.quantity FROM tallyd.events_between(
        account, since, tallyd.hour_of(since - interval '1 microsecond') + '1 hour') e
    UNION ALL
    SELECT e.meter, e.workspace, e.quantity
    FROM tallyd.events_between(account, tallyd.hour_of(until), until) e
    WHERE until <= now + interval '2 hours'
$function$;

CREATE OR REPLACE FUNCTION tallyd.usage_in_span(account text, since timestamp with time zone, until timestamp with time zone, now timestamp with time zone DEFAULT 'infinity'::timestamp with time zone)
 RETURNS TABLE(meter text, workspace text, quantity numeric)
 LANGUAGE sql
 STABLE
AS $function$
    SELECT * FROM tallyd.usage_between(account, since, until, now)
    WHERE until >= since + interval '24 hours'
    UNION ALL
    SELECT e.meter, e.workspace, e.quantity FROM tallyd.events_between(account, since, until) e
    WHERE until < since + interval '24 hours'
$function$;

CREATE OR REPLACE FUNCTION tallyd.window_of(rule text, anchor timestamp with time zone, at timestamp with time zone, OUT starts timestamp with time zone, OUT ends timestamp with time zone)
 RETURNS record
 LANGUAGE plpgsql
 IMMUTABLE
 SET "TimeZone" TO 'UTC'
AS $function$
DECLARE
    months integer;
BEGIN
    IF rule = '30d' THEN
        starts := anchor + floor(extract(epoch FROM at - anchor) / 2592000) * interval '720 hours';
        ends := starts + interval '720 hours';
        RETURN;
    END IF;
    IF rule = 'calendar_month' THEN anchor := to_timestamp(0); END IF;
    months := (extract(year FROM at) - extract(year FROM anchor)) * 12
        + extract(month FROM at) - extract(month FROM anchor);
    IF anchor + make_interval(months => months) > at THEN months := months - 1; END IF;
    starts := anchor + make_interval(months => months);
    ends := anchor + make_interval(months => months + 1);
END $function$;

CREATE TABLE tallyd.accounts (
    id text COLLATE "C" NOT NULL,
    email text,
    created_at timestamp with time zone NOT NULL,
    trial_plan text,
    trial_granted_at timestamp with time zone,
    trial_ends_at timestamp with time zone,
    trial_reminded_for timestamp with time zone,
    assigned_plan text,
    exemptions text[] NOT NULL DEFAULT '{}'::text[],
    overrides jsonb NOT NULL DEFAULT '{}'::jsonb,
    status text NOT NULL DEFAULT 'none'::text,
    plan text,
    "interval" text,
    plan_source text,
    subscription_id text,
    billing_anchor timestamp with time zone,
    payment_failed boolean NOT NULL DEFAULT false,
    delete_after timestamp with time zone,
    window_start timestamp with time zone NOT NULL,
    window_end timestamp with time zone NOT NULL,
    version bigint NOT NULL DEFAULT 0,
    name text,
    locale text,
    imported_row bytea,
    own_trial_ends_at timestamp with time zone,
    window_anchor timestamp with time zone,
    was_assigned boolean NOT NULL DEFAULT false,
    link_nonce uuid DEFAULT gen_random_uuid(),
    pack_meters text[] NOT NULL DEFAULT '{}'::text[],
    changed_in bigint NOT NULL DEFAULT 0,
    quantity integer,
    addons jsonb NOT NULL DEFAULT '{}'::jsonb,
    fresh_starts timestamp with time zone[] NOT NULL DEFAULT '{}'::timestamp with time zone[],
    plans_since jsonb NOT NULL DEFAULT '{}'::jsonb,
    grandfathering_ended_at timestamp with time zone,
    assigned_until timestamp with time zone,
    after_assignment jsonb,
    overrides_until jsonb NOT NULL DEFAULT '{}'::jsonb,
    review_at timestamp with time zone,
    cap_settings jsonb,
    quota_shortfall jsonb,
    prorated_until timestamp with time zone,
    window_plans_since jsonb,
    quota_withheld boolean NOT NULL DEFAULT false,
    CONSTRAINT accounts_pkey PRIMARY KEY (id)
) WITH (fillfactor=70);
CREATE INDEX accounts_by_change ON tallyd.accounts USING btree (changed_in);
CREATE INDEX accounts_by_turn ON tallyd.accounts USING btree (tallyd.turn_of(id));
CREATE INDEX accounts_by_window_end ON tallyd.accounts USING btree (window_end, id) WHERE (window_end IS NOT NULL);
CREATE INDEX accounts_on_trial ON tallyd.accounts USING btree (trial_ends_at, id) WHERE (status = 'trialing'::text);
CREATE INDEX accounts_to_delete ON tallyd.accounts USING btree (id) WHERE (delete_after IS NOT NULL);
CREATE INDEX accounts_to_review ON tallyd.accounts USING btree (review_at) WHERE (review_at IS NOT NULL);

CREATE TABLE tallyd.addons (
    key text NOT NULL,
    name text NOT NULL,
    features text[] NOT NULL,
    quotas jsonb NOT NULL,
    limits jsonb NOT NULL,
    CONSTRAINT addons_pkey PRIMARY KEY (key)
);

CREATE TABLE tallyd.cache_updates (
    id bigint NOT NULL GENERATED ALWAYS AS IDENTITY,
    account_id text COLLATE "C" NOT NULL,
    whole boolean NOT NULL,
    settled jsonb,
    written_at timestamp with time zone NOT NULL DEFAULT clock_timestamp(),
    CONSTRAINT cache_updates_pkey PRIMARY KEY (id)
) WITH (autovacuum_vacuum_scale_factor=0, autovacuum_vacuum_threshold=5000, vacuum_truncate=false);
CREATE INDEX cache_updates_by_account ON tallyd.cache_updates USING btree (account_id);

CREATE TABLE tallyd.cap_counters (
    starts_at timestamp with time zone NOT NULL,
    ends_at timestamp with time zone NOT NULL,
    account_id text COLLATE "C" NOT NULL,
    meter text COLLATE "C" NOT NULL,
    per text COLLATE "C" NOT NULL,
    each text COLLATE "C" NOT NULL,
    who text COLLATE "C" NOT NULL,
    used numeric NOT NULL,
    CONSTRAINT cap_counters_pkey PRIMARY KEY (account_id, meter, per, each, starts_at, who)
) WITH (fillfactor=70);

CREATE TABLE tallyd.catalogs (
    id integer NOT NULL GENERATED ALWAYS AS IDENTITY,
    body text NOT NULL,
    first_seen_at timestamp with time zone NOT NULL DEFAULT now(),
    CONSTRAINT catalogs_pkey PRIMARY KEY (id)
);

CREATE TABLE tallyd.claims (
    subject text NOT NULL,
    customer_id text NOT NULL,
    named text COLLATE "C" NOT NULL,
    email text,
    seen_at timestamp with time zone NOT NULL,
    CONSTRAINT claims_pkey PRIMARY KEY (subject)
);
CREATE INDEX claims_by_customer ON tallyd.claims USING btree (customer_id);
CREATE INDEX claims_by_name ON tallyd.claims USING btree (named);

CREATE TABLE tallyd.costs (
    meter text NOT NULL,
    paid_in text NOT NULL,
    weight bigint NOT NULL,
    since timestamp with time zone NOT NULL,
    until timestamp with time zone NOT NULL DEFAULT 'infinity'::timestamp with time zone
);

CREATE TABLE tallyd.counters (
    window_start timestamp with time zone NOT NULL,
    window_end timestamp with time zone NOT NULL,
    account_id text COLLATE "C" NOT NULL,
    meter text COLLATE "C" NOT NULL,
    used numeric NOT NULL,
    CONSTRAINT counters_pkey PRIMARY KEY (account_id, window_start, meter)
) WITH (fillfactor=70);
CREATE INDEX counters_by_window_end ON tallyd.counters USING btree (window_end);

CREATE TABLE tallyd.erased (
    kind text NOT NULL,
    digest bytea NOT NULL,
    erased_at timestamp with time zone NOT NULL,
    CONSTRAINT erased_pkey PRIMARY KEY (kind, digest)
);

CREATE TABLE tallyd.gauges (
    at timestamp with time zone NOT NULL,
    value bigint NOT NULL,
    account_id text COLLATE "C" NOT NULL,
    meter text COLLATE "C" NOT NULL,
    workspace text COLLATE "C" NOT NULL,
    CONSTRAINT gauges_pkey PRIMARY KEY (account_id, meter, workspace)
) WITH (fillfactor=70);

CREATE TABLE tallyd.plans (
    key text NOT NULL,
    rank integer NOT NULL,
    name text NOT NULL,
    is_default boolean NOT NULL,
    features text[] NOT NULL,
    quotas jsonb NOT NULL,
    limits jsonb NOT NULL,
    rate_limits jsonb NOT NULL,
    currency text NOT NULL,
    monthly_amount bigint,
    annual_amount bigint,
    retention_months integer,
    quarterly_amount bigint,
    per_seat text,
    quotas_per_seat jsonb NOT NULL DEFAULT '{}'::jsonb,
    currencies jsonb NOT NULL DEFAULT '{}'::jsonb,
    CONSTRAINT plans_pkey PRIMARY KEY (key)
);

CREATE TABLE tallyd.heartbeat (
    only_row boolean NOT NULL DEFAULT true,
    beat bigint NOT NULL DEFAULT 0,
    beat_at timestamp with time zone NOT NULL,
    home text,
    cache_generation uuid NOT NULL DEFAULT gen_random_uuid(),
    doubted_since timestamp with time zone,
    CONSTRAINT heartbeat_pkey PRIMARY KEY (only_row),
    CONSTRAINT heartbeat_only_row_check CHECK (only_row)
);

CREATE TABLE tallyd.meters (
    name text NOT NULL,
    aggregation text NOT NULL,
    grace_percent integer NOT NULL,
    window_rule text NOT NULL,
    CONSTRAINT meters_pkey PRIMARY KEY (name)
);

CREATE TABLE tallyd.migrations (
    version integer NOT NULL,
    name text NOT NULL,
    applied_at timestamp with time zone NOT NULL DEFAULT now(),
    CONSTRAINT migrations_pkey PRIMARY KEY (version)
);

CREATE TABLE tallyd.payments (
    id text NOT NULL,
    invoice_id text,
    customer_id text,
    amount bigint,
    created_at timestamp with time zone,
    seen_at timestamp with time zone NOT NULL,
    CONSTRAINT payments_pkey PRIMARY KEY (id)
);
CREATE INDEX payments_by_customer ON tallyd.payments USING btree (customer_id) WHERE (customer_id IS NOT NULL);
CREATE INDEX payments_by_invoice ON tallyd.payments USING btree (invoice_id);

CREATE TABLE tallyd.plan_caps (
    plan text NOT NULL,
    meter text COLLATE "C" NOT NULL,
    per text COLLATE "C" NOT NULL,
    each text COLLATE "C" NOT NULL,
    "limit" bigint,
    grandfathered timestamp with time zone,
    adjustable boolean NOT NULL DEFAULT false
);

CREATE TABLE tallyd.receipts (
    token text COLLATE "C" NOT NULL,
    CONSTRAINT receipts_pkey PRIMARY KEY (token)
) WITH (autovacuum_vacuum_scale_factor=0, autovacuum_vacuum_threshold=5000, vacuum_truncate=false);

CREATE TABLE tallyd.reconcile_bookmarks (
    livemode boolean NOT NULL,
    began bigint NOT NULL,
    after text NOT NULL,
    CONSTRAINT reconcile_bookmarks_pkey PRIMARY KEY (livemode)
);

CREATE TABLE tallyd.reversals (
    id text NOT NULL,
    route text NOT NULL,
    source text NOT NULL,
    amount bigint NOT NULL,
    currency text,
    status text NOT NULL,
    reason text,
    is_total boolean NOT NULL,
    at timestamp with time zone NOT NULL,
    CONSTRAINT reversals_pkey PRIMARY KEY (id)
);
CREATE INDEX reversals_by_source ON tallyd.reversals USING btree (source);

CREATE TABLE tallyd.runs (
    id bigint NOT NULL GENERATED ALWAYS AS IDENTITY,
    job text NOT NULL,
    arguments jsonb NOT NULL,
    trigger text NOT NULL,
    dry_run boolean NOT NULL DEFAULT false,
    state text NOT NULL,
    tries integer NOT NULL DEFAULT 0,
    queued_at timestamp with time zone NOT NULL,
    finished_at timestamp with time zone,
    seconds double precision,
    result jsonb,
    error text,
    CONSTRAINT runs_pkey PRIMARY KEY (id),
    CONSTRAINT runs_state_check CHECK (state = ANY (ARRAY['queued'::text, 'running'::text, 'retrying'::text, 'done'::text, 'parked'::text, 'dropped'::text])),
    CONSTRAINT runs_trigger_check CHECK (trigger = ANY (ARRAY['schedule'::text, 'manual'::text, 'queue'::text]))
);
CREATE INDEX runs_by_job ON tallyd.runs USING btree (job, finished_at);
CREATE INDEX runs_open ON tallyd.runs USING btree (id) WHERE (state = ANY (ARRAY['queued'::text, 'running'::text, 'retrying'::text]));
CREATE UNIQUE INDEX runs_parked ON tallyd.runs USING btree (job, md5((arguments)::text)) WHERE (state = 'parked'::text);

CREATE TABLE tallyd.sandbox (
    only_row boolean NOT NULL DEFAULT true,
    stripe_state bytea,
    CONSTRAINT sandbox_pkey PRIMARY KEY (only_row),
    CONSTRAINT sandbox_only_row_check CHECK (only_row)
);

CREATE UNLOGGED TABLE tallyd.source_differences (
    pull uuid NOT NULL,
    hour timestamp with time zone NOT NULL,
    workspace text COLLATE "C" NOT NULL,
    account_id text COLLATE "C" NOT NULL,
    counted numeric NOT NULL,
    truth numeric NOT NULL
);
CREATE INDEX source_differences_by_account ON tallyd.source_differences USING btree (pull, account_id);

CREATE UNLOGGED TABLE tallyd.source_hours (
    pull uuid NOT NULL,
    hour timestamp with time zone NOT NULL,
    workspace text COLLATE "C" NOT NULL,
    account_id text COLLATE "C",
    counted numeric NOT NULL DEFAULT 0,
    truth bigint NOT NULL DEFAULT 0
);

CREATE UNLOGGED TABLE tallyd.source_pulls (
    id uuid NOT NULL,
    started_at timestamp with time zone NOT NULL DEFAULT now(),
    CONSTRAINT source_pulls_pkey PRIMARY KEY (id)
);

CREATE TABLE tallyd.sources (
    meter text NOT NULL,
    version bigint NOT NULL DEFAULT 0,
    pulled_at timestamp with time zone,
    CONSTRAINT sources_pkey PRIMARY KEY (meter)
);

CREATE TABLE tallyd.stripe_passes (
    job text NOT NULL,
    livemode boolean NOT NULL,
    finished_at timestamp with time zone NOT NULL,
    newest_event bigint,
    CONSTRAINT stripe_passes_pkey PRIMARY KEY (job, livemode)
);

CREATE TABLE tallyd.stripe_setup (
    livemode boolean NOT NULL,
    key text NOT NULL,
    id text NOT NULL,
    CONSTRAINT stripe_setup_pkey PRIMARY KEY (livemode, key)
);

CREATE TABLE tallyd.sweeps (
    job text NOT NULL,
    round bigint NOT NULL,
    began_at timestamp with time zone NOT NULL,
    catalog_id integer NOT NULL,
    CONSTRAINT sweeps_pkey PRIMARY KEY (job)
);

CREATE TABLE tallyd.ticks (
    job text NOT NULL,
    claimed_at timestamp with time zone NOT NULL,
    CONSTRAINT ticks_pkey PRIMARY KEY (job)
);

CREATE TABLE tallyd.usage_by_user (
    day timestamp with time zone NOT NULL,
    first_at timestamp with time zone NOT NULL,
    last_at timestamp with time zone NOT NULL,
    last_value bigint NOT NULL,
    account_id text COLLATE "C" NOT NULL,
    meter text COLLATE "C" NOT NULL,
    workspace text COLLATE "C" NOT NULL,
    user_id text COLLATE "C" NOT NULL,
    quantity numeric NOT NULL,
    CONSTRAINT usage_by_user_pkey PRIMARY KEY (account_id, day, meter, workspace, user_id)
) WITH (fillfactor=80);

CREATE TABLE tallyd.usage_events (
    at timestamp with time zone NOT NULL,
    quantity bigint NOT NULL,
    workspace text COLLATE "C" NOT NULL,
    id text COLLATE "C" NOT NULL,
    account_id text COLLATE "C" NOT NULL,
    meter text COLLATE "C" NOT NULL,
    user_id text COLLATE "C",
    metadata jsonb
);
CREATE INDEX usage_events_by_account ON tallyd.usage_events USING btree (account_id, tallyd.hour_of(at));
CREATE UNIQUE INDEX usage_events_key ON tallyd.usage_events USING btree (tallyd.event_key(id, workspace, meter));

CREATE TABLE tallyd.usage_held (
    workspace text COLLATE "C" NOT NULL,
    id text COLLATE "C" NOT NULL,
    meter text COLLATE "C" NOT NULL,
    quantity bigint NOT NULL,
    at timestamp with time zone NOT NULL,
    user_id text,
    metadata jsonb,
    account_id text COLLATE "C",
    received_at timestamp with time zone NOT NULL,
    reason text NOT NULL,
    no_mail boolean NOT NULL DEFAULT false,
    CONSTRAINT usage_held_pkey PRIMARY KEY (workspace, id, meter)
);

CREATE TABLE tallyd.usage_summaries (
    starts_at timestamp with time zone NOT NULL,
    last_at timestamp with time zone NOT NULL,
    last_value bigint NOT NULL,
    events bigint NOT NULL,
    account_id text COLLATE "C" NOT NULL,
    period text COLLATE "C" NOT NULL,
    meter text COLLATE "C" NOT NULL,
    workspace text COLLATE "C" NOT NULL,
    quantity numeric NOT NULL,
    CONSTRAINT usage_summaries_pkey PRIMARY KEY (account_id, period, starts_at, meter, workspace)
) WITH (fillfactor=80);

CREATE TABLE tallyd.views (
    name text NOT NULL,
    query text NOT NULL,
    refresh text NOT NULL,
    every interval,
    next_refresh_at timestamp with time zone,
    rows text NOT NULL,
    row_count integer NOT NULL,
    refreshed_at timestamp with time zone NOT NULL,
    error text,
    run_began_at timestamp with time zone NOT NULL,
    version bigint NOT NULL,
    dropped boolean NOT NULL DEFAULT false,
    CONSTRAINT views_pkey PRIMARY KEY (name)
);

CREATE TABLE tallyd.window_users (
    window_start timestamp with time zone NOT NULL,
    account_id text COLLATE "C" NOT NULL,
    meter text COLLATE "C" NOT NULL,
    user_id text COLLATE "C" NOT NULL,
    CONSTRAINT window_users_pkey PRIMARY KEY (account_id, window_start, meter, user_id)
);

CREATE TABLE tallyd.audit (
    id bigint NOT NULL GENERATED ALWAYS AS IDENTITY,
    account_id text COLLATE "C" NOT NULL,
    at timestamp with time zone NOT NULL,
    kind text NOT NULL,
    message text NOT NULL,
    cause text NOT NULL,
    data jsonb NOT NULL,
    CONSTRAINT audit_pkey PRIMARY KEY (id),
    CONSTRAINT audit_account_id_fkey FOREIGN KEY (account_id) REFERENCES tallyd.accounts(id) ON DELETE CASCADE
);
CREATE INDEX audit_by_account ON tallyd.audit USING btree (account_id, id);

CREATE TABLE tallyd.cap_settings (
    account_id text COLLATE "C" NOT NULL,
    meter text COLLATE "C" NOT NULL,
    per text COLLATE "C" NOT NULL,
    each text COLLATE "C" NOT NULL,
    who text COLLATE "C" NOT NULL,
    "limit" bigint NOT NULL,
    by_ops boolean NOT NULL,
    CONSTRAINT cap_settings_pkey PRIMARY KEY (account_id, meter, per, each, who),
    CONSTRAINT cap_settings_account_id_fkey FOREIGN KEY (account_id) REFERENCES tallyd.accounts(id) ON DELETE CASCADE
);

CREATE TABLE tallyd.customers (
    id text NOT NULL,
    account_id text COLLATE "C",
    linked_at timestamp with time zone,
    deleted boolean NOT NULL DEFAULT false,
    moved_at timestamp with time zone,
    former_emails text[],
    CONSTRAINT customers_pkey PRIMARY KEY (id),
    CONSTRAINT customers_account_id_fkey FOREIGN KEY (account_id) REFERENCES tallyd.accounts(id) ON DELETE CASCADE
);
CREATE INDEX customers_by_account ON tallyd.customers USING btree (account_id);
CREATE INDEX customers_to_address ON tallyd.customers USING btree (id) WHERE (former_emails IS NOT NULL);

CREATE TABLE tallyd.deletions (
    account_id text COLLATE "C" NOT NULL,
    delete_after timestamp with time zone NOT NULL,
    warned_at timestamp with time zone NOT NULL,
    queued_at timestamp with time zone,
    CONSTRAINT deletions_pkey PRIMARY KEY (account_id),
    CONSTRAINT deletions_account_id_fkey FOREIGN KEY (account_id) REFERENCES tallyd.accounts(id) ON DELETE CASCADE
);

CREATE TABLE tallyd.form_receipts (
    key text NOT NULL,
    account_id text COLLATE "C" NOT NULL,
    begun_at timestamp with time zone NOT NULL DEFAULT now(),
    outcome text,
    CONSTRAINT form_receipts_pkey PRIMARY KEY (key),
    CONSTRAINT form_receipts_account_id_fkey FOREIGN KEY (account_id) REFERENCES tallyd.accounts(id) ON DELETE CASCADE
);
CREATE INDEX form_receipts_by_account ON tallyd.form_receipts USING btree (account_id);

CREATE TABLE tallyd.grants (
    account_id text COLLATE "C" NOT NULL,
    meter text NOT NULL,
    quantity bigint NOT NULL,
    granted_at timestamp with time zone NOT NULL,
    request_id text,
    CONSTRAINT grants_account_id_fkey FOREIGN KEY (account_id) REFERENCES tallyd.accounts(id) ON DELETE CASCADE,
    CONSTRAINT grants_account_id_request_id_key UNIQUE (account_id, request_id)
);

CREATE TABLE tallyd.invoices (
    id text NOT NULL,
    customer_id text NOT NULL,
    account_id text COLLATE "C",
    subscription_id text,
    number text,
    status text NOT NULL,
    currency text,
    total bigint NOT NULL DEFAULT 0,
    amount_due bigint NOT NULL DEFAULT 0,
    amount_paid bigint NOT NULL DEFAULT 0,
    discount bigint NOT NULL DEFAULT 0,
    attempts integer NOT NULL DEFAULT 0,
    created_at timestamp with time zone NOT NULL,
    paid_at timestamp with time zone,
    next_attempt_at timestamp with time zone,
    url text,
    pdf_url text,
    failed_attempts integer[] NOT NULL DEFAULT '{}'::integer[],
    told_attempts integer[] NOT NULL DEFAULT '{}'::integer[],
    outcome_at timestamp with time zone,
    reason text,
    due_at timestamp with time zone,
    finalization_error text,
    credited bigint NOT NULL DEFAULT 0,
    price_id text,
    quantity integer,
    prorated boolean NOT NULL DEFAULT false,
    amount_refunded bigint NOT NULL DEFAULT 0,
    amount_credited bigint NOT NULL DEFAULT 0,
    disputes jsonb NOT NULL DEFAULT '[]'::jsonb,
    told jsonb NOT NULL DEFAULT '{}'::jsonb,
    untold boolean NOT NULL DEFAULT false,
    CONSTRAINT invoices_pkey PRIMARY KEY (id),
    CONSTRAINT invoices_account_id_fkey FOREIGN KEY (account_id) REFERENCES tallyd.accounts(id) ON DELETE CASCADE
);
CREATE INDEX invoices_by_account ON tallyd.invoices USING btree (account_id, created_at);
CREATE INDEX invoices_by_customer ON tallyd.invoices USING btree (customer_id);

CREATE TABLE tallyd.notices (
    id bigint NOT NULL GENERATED ALWAYS AS IDENTITY,
    account_id text COLLATE "C" NOT NULL,
    channel text NOT NULL,
    kind text NOT NULL,
    once_key text,
    data jsonb NOT NULL,
    created_at timestamp with time zone NOT NULL,
    state text NOT NULL DEFAULT 'pending'::text,
    next_try_at timestamp with time zone NOT NULL,
    finished_at timestamp with time zone,
    tries integer NOT NULL DEFAULT 0,
    error text,
    sender text,
    recipient text,
    subject text,
    text_body text,
    html_body text,
    resend_id text,
    delivery_key uuid,
    leased_until timestamp with time zone,
    unsure_since timestamp with time zone,
    unanswered boolean NOT NULL DEFAULT false,
    CONSTRAINT notices_pkey PRIMARY KEY (id),
    CONSTRAINT notices_account_id_channel_kind_once_key_key UNIQUE (account_id, channel, kind, once_key),
    CONSTRAINT notices_account_id_fkey FOREIGN KEY (account_id) REFERENCES tallyd.accounts(id) ON DELETE CASCADE,
    CONSTRAINT notices_channel_check CHECK (channel = ANY (ARRAY['email'::text, 'app'::text])),
    CONSTRAINT notices_state_check CHECK (state = ANY (ARRAY['pending'::text, 'sent'::text, 'kept'::text, 'skipped'::text, 'parked'::text, 'dropped'::text]))
);
CREATE INDEX notices_by_batch ON tallyd.notices USING btree (delivery_key) WHERE ((state = ANY (ARRAY['pending'::text, 'parked'::text])) AND (delivery_key IS NOT NULL));
CREATE INDEX notices_due_by_channel ON tallyd.notices USING btree (channel, next_try_at, id) WHERE (state = 'pending'::text);
CREATE INDEX notices_leased ON tallyd.notices USING btree (leased_until) WHERE (leased_until IS NOT NULL);
CREATE INDEX notices_parked ON tallyd.notices USING btree (id) WHERE (state = 'parked'::text);

CREATE TABLE tallyd.ops_alerts (
    key text NOT NULL,
    account_id text COLLATE "C",
    message text NOT NULL,
    first_at timestamp with time zone NOT NULL,
    last_at timestamp with time zone NOT NULL,
    times integer NOT NULL DEFAULT 1,
    CONSTRAINT ops_alerts_pkey PRIMARY KEY (key),
    CONSTRAINT ops_alerts_account_id_fkey FOREIGN KEY (account_id) REFERENCES tallyd.accounts(id) ON DELETE CASCADE
);

CREATE TABLE tallyd.pack_heads (
    account_id text COLLATE "C" NOT NULL,
    meter text NOT NULL,
    since timestamp with time zone NOT NULL,
    until timestamp with time zone NOT NULL,
    window_end timestamp with time zone NOT NULL,
    lot bigint,
    ceiling numeric,
    carries jsonb NOT NULL,
    CONSTRAINT pack_heads_pkey PRIMARY KEY (account_id, meter),
    CONSTRAINT pack_heads_account_id_fkey FOREIGN KEY (account_id) REFERENCES tallyd.accounts(id) ON DELETE CASCADE
);

CREATE TABLE tallyd.pack_lots (
    id bigint NOT NULL GENERATED ALWAYS AS IDENTITY,
    account_id text COLLATE "C" NOT NULL,
    pack text NOT NULL,
    meter text NOT NULL,
    quantity bigint NOT NULL,
    granted_at timestamp with time zone NOT NULL,
    expires_at timestamp with time zone,
    expiry_noted boolean NOT NULL DEFAULT false,
    request_id text,
    session_id text,
    reversed bigint NOT NULL DEFAULT 0,
    spent bigint NOT NULL DEFAULT 0,
    payment_id text,
    amount bigint,
    source text,
    spend_first boolean NOT NULL DEFAULT false,
    is_dated boolean NOT NULL DEFAULT false,
    spend_by timestamp with time zone,
    trimmed bigint NOT NULL DEFAULT 0,
    trim_at timestamp with time zone,
    trim_to bigint,
    CONSTRAINT pack_lots_pkey PRIMARY KEY (id),
    CONSTRAINT pack_lots_account_id_fkey FOREIGN KEY (account_id) REFERENCES tallyd.accounts(id) ON DELETE CASCADE,
    CONSTRAINT pack_lots_account_id_request_id_key UNIQUE (account_id, request_id),
    CONSTRAINT pack_lots_check CHECK (spent >= 0 AND spent <= quantity),
    CONSTRAINT pack_lots_session_id_key UNIQUE (session_id)
) WITH (fillfactor=70);
CREATE INDEX pack_lots_by_payment ON tallyd.pack_lots USING btree (payment_id) WHERE (payment_id IS NOT NULL);
CREATE UNIQUE INDEX pack_lots_rolled_over ON tallyd.pack_lots USING btree (account_id, meter, granted_at) WHERE (source = 'rollover'::text);
CREATE INDEX pack_lots_to_expire ON tallyd.pack_lots USING btree (expires_at) WHERE (NOT expiry_noted);

CREATE TABLE tallyd.pack_spans (
    account_id text COLLATE "C" NOT NULL,
    meter text NOT NULL,
    since timestamp with time zone NOT NULL,
    used numeric NOT NULL,
    drawn bigint NOT NULL DEFAULT 0,
    CONSTRAINT pack_spans_pkey PRIMARY KEY (account_id, meter, since),
    CONSTRAINT pack_spans_account_id_fkey FOREIGN KEY (account_id) REFERENCES tallyd.accounts(id) ON DELETE CASCADE
) WITH (fillfactor=70);

CREATE TABLE tallyd.pack_terms (
    account_id text COLLATE "C" NOT NULL,
    meter text NOT NULL,
    since timestamp with time zone NOT NULL,
    window_rule text NOT NULL,
    anchor timestamp with time zone NOT NULL,
    quota bigint,
    granted bigint NOT NULL,
    trial_ends_at timestamp with time zone,
    quota_after_trial bigint,
    opening numeric,
    rollover jsonb,
    CONSTRAINT pack_terms_pkey PRIMARY KEY (account_id, meter, since),
    CONSTRAINT pack_terms_account_id_fkey FOREIGN KEY (account_id) REFERENCES tallyd.accounts(id) ON DELETE CASCADE
);

CREATE TABLE tallyd.quota_alerts (
    account_id text COLLATE "C" NOT NULL,
    window_start timestamp with time zone NOT NULL,
    meter text NOT NULL,
    threshold integer NOT NULL,
    quota bigint NOT NULL,
    used numeric NOT NULL DEFAULT 0,
    window_end timestamp with time zone,
    CONSTRAINT quota_alerts_pkey PRIMARY KEY (account_id, window_start, meter),
    CONSTRAINT quota_alerts_account_id_fkey FOREIGN KEY (account_id) REFERENCES tallyd.accounts(id) ON DELETE CASCADE
);

CREATE TABLE tallyd.refunds (
    id uuid NOT NULL DEFAULT gen_random_uuid(),
    account_id text COLLATE "C" NOT NULL,
    subscription_id text NOT NULL,
    rule text NOT NULL,
    currency text NOT NULL,
    parts jsonb NOT NULL,
    explanation text NOT NULL,
    reason text,
    requested_at timestamp with time zone NOT NULL,
    finished_at timestamp with time zone,
    CONSTRAINT refunds_pkey PRIMARY KEY (id),
    CONSTRAINT refunds_account_id_fkey FOREIGN KEY (account_id) REFERENCES tallyd.accounts(id) ON DELETE CASCADE,
    CONSTRAINT refunds_rule_check CHECK (rule = ANY (ARRAY['money_back'::text, 'unused_months'::text])),
    CONSTRAINT refunds_subscription_id_key UNIQUE (subscription_id)
);
CREATE INDEX refunds_by_account ON tallyd.refunds USING btree (account_id);
CREATE UNIQUE INDEX refunds_money_back_once ON tallyd.refunds USING btree (account_id) WHERE (rule = 'money_back'::text);

CREATE TABLE tallyd.subscriptions (
    id text NOT NULL,
    customer_id text NOT NULL,
    account_id text COLLATE "C",
    status text NOT NULL,
    plan text,
    plan_source text,
    "interval" text,
    created_at timestamp with time zone NOT NULL,
    billing_anchor timestamp with time zone,
    current_period_end timestamp with time zone,
    cancel_at timestamp with time zone,
    pending_plan text,
    pending_interval text,
    counted_at timestamp with time zone,
    price_ids text[] NOT NULL DEFAULT '{}'::text[],
    collection_paused boolean NOT NULL DEFAULT false,
    discounts jsonb NOT NULL DEFAULT '[]'::jsonb,
    versions jsonb NOT NULL DEFAULT '[]'::jsonb,
    read_began bigint NOT NULL DEFAULT 0,
    trial_end timestamp with time zone,
    ended_at timestamp with time zone,
    lapsed boolean NOT NULL DEFAULT false,
    overruled text,
    end_reason text,
    past_due_at timestamp with time zone,
    quantities integer[] NOT NULL DEFAULT '{}'::integer[],
    quantity integer DEFAULT 1,
    unpaid_since timestamp with time zone,
    review_at timestamp with time zone,
    addons jsonb NOT NULL DEFAULT '{}'::jsonb,
    pending_quantity integer,
    pending_addons jsonb,
    currency text,
    amount bigint,
    period_months double precision,
    plan_since timestamp with time zone,
    plan_changed_at timestamp with time zone,
    item_history jsonb,
    period_unpaid boolean NOT NULL DEFAULT false,
    CONSTRAINT subscriptions_pkey PRIMARY KEY (id),
    CONSTRAINT subscriptions_account_id_fkey FOREIGN KEY (account_id) REFERENCES tallyd.accounts(id) ON DELETE CASCADE
) WITH (fillfactor=70);
CREATE INDEX subscriptions_by_account ON tallyd.subscriptions USING btree (account_id);
CREATE INDEX subscriptions_by_customer ON tallyd.subscriptions USING btree (customer_id);
CREATE INDEX subscriptions_to_review ON tallyd.subscriptions USING btree (review_at) WHERE (review_at IS NOT NULL);
CREATE TRIGGER note_cost AFTER INSERT OR UPDATE OF status, collection_paused, lapsed, ended_at, currency, amount, period_months, discounts ON tallyd.subscriptions FOR EACH ROW EXECUTE FUNCTION tallyd.note_cost();

CREATE TABLE tallyd.tenures (
    workspace text COLLATE "C" NOT NULL,
    account_id text COLLATE "C" NOT NULL,
    since timestamp with time zone,
    until timestamp with time zone NOT NULL,
    CONSTRAINT tenures_account_id_fkey FOREIGN KEY (account_id) REFERENCES tallyd.accounts(id) ON DELETE CASCADE
);
CREATE INDEX tenures_by_account ON tallyd.tenures USING btree (account_id);
CREATE INDEX tenures_by_workspace ON tallyd.tenures USING btree (workspace);

CREATE TABLE tallyd.turns (
    account_id text COLLATE "C" NOT NULL,
    holder uuid NOT NULL,
    until timestamp with time zone NOT NULL,
    CONSTRAINT turns_pkey PRIMARY KEY (account_id),
    CONSTRAINT turns_account_id_fkey FOREIGN KEY (account_id) REFERENCES tallyd.accounts(id) ON DELETE CASCADE
);

CREATE TABLE tallyd.webhook_events (
    id text NOT NULL,
    type text NOT NULL,
    customer_id text,
    account_id text COLLATE "C",
    created_at timestamp with time zone,
    received_at timestamp with time zone NOT NULL,
    state text NOT NULL DEFAULT 'applied'::text,
    note text,
    payload jsonb,
    CONSTRAINT webhook_events_pkey PRIMARY KEY (id),
    CONSTRAINT webhook_events_account_id_fkey FOREIGN KEY (account_id) REFERENCES tallyd.accounts(id) ON DELETE CASCADE,
    CONSTRAINT webhook_events_state_check CHECK (state = ANY (ARRAY['applied'::text, 'ignored'::text, 'retrying'::text, 'failed'::text]))
);
CREATE INDEX webhook_events_by_account ON tallyd.webhook_events USING btree (account_id);
CREATE INDEX webhook_events_by_arrival ON tallyd.webhook_events USING btree (received_at);
CREATE INDEX webhook_events_by_customer ON tallyd.webhook_events USING btree (customer_id);
CREATE INDEX webhook_events_retrying ON tallyd.webhook_events USING btree (received_at) WHERE (state = 'retrying'::text);

CREATE TABLE tallyd.workspaces (
    id text COLLATE "C" NOT NULL,
    account_id text COLLATE "C",
    former_account_id text COLLATE "C",
    since timestamp with time zone,
    has_held_usage boolean NOT NULL DEFAULT false,
    CONSTRAINT workspaces_pkey PRIMARY KEY (id),
    CONSTRAINT workspaces_account_id_fkey FOREIGN KEY (account_id) REFERENCES tallyd.accounts(id) ON DELETE CASCADE,
    CONSTRAINT workspaces_former_account_id_fkey FOREIGN KEY (former_account_id) REFERENCES tallyd.accounts(id) ON DELETE SET NULL
);
CREATE INDEX workspaces_by_account ON tallyd.workspaces USING btree (account_id);
CREATE INDEX workspaces_by_former_account ON tallyd.workspaces USING btree (former_account_id) WHERE (former_account_id IS NOT NULL);
CREATE INDEX workspaces_to_adopt ON tallyd.workspaces USING btree (id) WHERE (has_held_usage AND (account_id IS NOT NULL));

CREATE TABLE tallyd.state (
    only_row boolean NOT NULL DEFAULT true,
    instance uuid NOT NULL DEFAULT gen_random_uuid(),
    clock_offset_micros bigint NOT NULL DEFAULT 0,
    catalog_id integer,
    conform_after text,
    conform_recounts boolean NOT NULL DEFAULT false,
    conform_subscriptions_after text,
    instance_name text NOT NULL DEFAULT 'default'::text,
    former_instance_names text[] NOT NULL DEFAULT '{}'::text[],
    CONSTRAINT state_pkey PRIMARY KEY (only_row),
    CONSTRAINT state_catalog_id_fkey FOREIGN KEY (catalog_id) REFERENCES tallyd.catalogs(id),
    CONSTRAINT state_only_row_check CHECK (only_row)
);

CREATE TABLE tallyd.grandfathered (
    plan text NOT NULL,
    before timestamp with time zone NOT NULL,
    until timestamp with time zone,
    features text[] NOT NULL,
    quotas jsonb NOT NULL,
    limits jsonb NOT NULL,
    rate_limits jsonb NOT NULL,
    quotas_per_seat jsonb NOT NULL DEFAULT '{}'::jsonb,
    CONSTRAINT grandfathered_pkey PRIMARY KEY (plan, before),
    CONSTRAINT grandfathered_plan_fkey FOREIGN KEY (plan) REFERENCES tallyd.plans(key) ON DELETE CASCADE
);

CREATE TABLE tallyd.pack_reversals (
    id bigint NOT NULL GENERATED ALWAYS AS IDENTITY,
    lot bigint NOT NULL,
    at timestamp with time zone NOT NULL,
    units bigint NOT NULL,
    CONSTRAINT pack_reversals_pkey PRIMARY KEY (lot, id),
    CONSTRAINT pack_reversals_lot_fkey FOREIGN KEY (lot) REFERENCES tallyd.pack_lots(id) ON DELETE CASCADE
);

CREATE TABLE tallyd.awaited_changes (
    subscription_id text NOT NULL,
    invoice_id text NOT NULL,
    phases jsonb NOT NULL,
    CONSTRAINT awaited_changes_pkey PRIMARY KEY (subscription_id),
    CONSTRAINT awaited_changes_subscription_id_fkey FOREIGN KEY (subscription_id) REFERENCES tallyd.subscriptions(id) ON DELETE CASCADE
);

CREATE TABLE tallyd.cost_steps (
    subscription_id text NOT NULL,
    since timestamp with time zone NOT NULL,
    status text NOT NULL,
    is_paying boolean NOT NULL,
    currency text NOT NULL,
    amount bigint NOT NULL,
    period_months numeric NOT NULL,
    discounts jsonb NOT NULL,
    CONSTRAINT cost_steps_pkey PRIMARY KEY (subscription_id, since),
    CONSTRAINT cost_steps_subscription_id_fkey FOREIGN KEY (subscription_id) REFERENCES tallyd.subscriptions(id) ON DELETE CASCADE
);

CREATE TABLE tallyd.plan_moves (
    subscription_id text NOT NULL,
    account_id text COLLATE "C" NOT NULL,
    from_plan text NOT NULL,
    to_plan text NOT NULL,
    "interval" text,
    price text,
    not_before timestamp with time zone,
    undo boolean NOT NULL DEFAULT false,
    state text NOT NULL DEFAULT 'waiting'::text,
    reason text,
    finished boolean NOT NULL DEFAULT false,
    written text,
    announced jsonb,
    seen text,
    untold jsonb,
    in_portal_until timestamp with time zone,
    CONSTRAINT plan_moves_pkey PRIMARY KEY (subscription_id),
    CONSTRAINT plan_moves_account_id_fkey FOREIGN KEY (account_id) REFERENCES tallyd.accounts(id) ON DELETE CASCADE,
    CONSTRAINT plan_moves_subscription_id_fkey FOREIGN KEY (subscription_id) REFERENCES tallyd.subscriptions(id) ON DELETE CASCADE
);
CREATE INDEX plan_moves_by_account ON tallyd.plan_moves USING btree (account_id);
CREATE INDEX plan_moves_open ON tallyd.plan_moves USING btree (subscription_id) WHERE (NOT finished);

CREATE TABLE tallyd.previews (
    subscription_id text NOT NULL,
    digest text NOT NULL,
    at timestamp with time zone NOT NULL,
    CONSTRAINT previews_pkey PRIMARY KEY (subscription_id, digest),
    CONSTRAINT previews_subscription_id_fkey FOREIGN KEY (subscription_id) REFERENCES tallyd.subscriptions(id) ON DELETE CASCADE
);

CREATE OR REPLACE FUNCTION tallyd.events_between(account text, since timestamp with time zone, until timestamp with time zone)
 RETURNS SETOF tallyd.usage_events
 LANGUAGE sql
 STABLE
AS $function$
    SELECT * FROM tallyd.usage_events e
    WHERE e.account_id = account AND e.at >= since AND e.at < until
      AND tallyd.hour_of(e.at) >= tallyd.hour_of(since) AND tallyd.hour_of(e.at) < until
$function$;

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

CREATE VIEW tallyd.packs AS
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

CREATE VIEW tallyd.standings AS
SELECT account_id, status, plan FROM tallyd.terms_basis;

CREATE VIEW tallyd.quotas AS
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

CREATE VIEW tallyd.caps AS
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

CREATE VIEW tallyd.entitlements AS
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
