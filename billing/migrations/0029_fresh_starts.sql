-- The moments at which `trial.reset_on_subscribe` began the account's count anew. The counters of a
-- window that holds one have only the usage from then on.
ALTER TABLE tallyd.accounts ADD fresh_starts timestamptz[] NOT NULL DEFAULT '{}';

-- As `usage_between`, for a span of any length: a fresh start can come in a window's last hours.
CREATE FUNCTION tallyd.usage_in_span(
    account text, since timestamptz, until timestamptz, now timestamptz DEFAULT 'infinity')
RETURNS TABLE (meter text, workspace text, quantity numeric) LANGUAGE sql STABLE AS $$
    SELECT * FROM tallyd.usage_between(account, since, until, now)
    WHERE until >= since + interval '24 hours'
    UNION ALL
    SELECT e.meter, e.workspace, e.quantity FROM tallyd.events_between(account, since, until) e
    WHERE until < since + interval '24 hours'
$$;
