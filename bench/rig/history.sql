-- What led to customers.sql, which runs first. Each account's usage came in 10 visits by one of 5 users.

INSERT INTO tallyd.webhook_events (id, type, customer_id, account_id, created_at, received_at)
SELECT replace(id, 'cus_', 'evt_'), 'customer.subscription.created', id, account_id, linked_at, linked_at
FROM tallyd.customers;

INSERT INTO tallyd.audit (account_id, at, kind, message, cause, data)
SELECT id, created_at, 'account_created', 'Account created.', 'api', '{}' FROM numbered;
INSERT INTO tallyd.notices (account_id, channel, kind, data, created_at, state, next_try_at, finished_at)
SELECT id, 'app', 'window.rolled_over', '{}', window_start, 'sent', window_start, window_start
FROM numbered;

-- A visit lies within one hour, and its events are a second apart. Rows go in by time, as they would.
CREATE TEMP TABLE visits ON COMMIT DROP AS
SELECT id AS account_id, 'ws_' || key AS workspace, 'user_' || n || '_' || v % 5 AS user_id,
       first_at, first_at + (events - 1) * interval '1 second' AS last_at, events, 10 / events AS units
FROM numbered, generate_series(1, 10) v,
     (SELECT tallyd.now(), current_setting('seed.events_per_visit')::int OFFSET 0) given (now, events),
     LATERAL (SELECT date_trunc('hour', window_start + (now - window_start) * v / 11)
                     + n % 3500 * interval '1 second') t (first_at)
ORDER BY first_at;

INSERT INTO tallyd.usage_events (at, quantity, workspace, id, account_id, meter, user_id)
SELECT first_at + e * interval '1 second', units, workspace,
       md5(workspace || extract(epoch FROM first_at) || e)::uuid, account_id, 'events', user_id
FROM (SELECT *, generate_series(0, events - 1) AS e FROM visits) spread;

INSERT INTO tallyd.usage_summaries
    (account_id, period, starts_at, meter, workspace, quantity, events, last_at, last_value)
SELECT account_id, period, date_trunc(period, first_at), 'events', workspace, sum(events * units),
       sum(events), max(last_at), max(units)
FROM visits, unnest(ARRAY['hour', 'day', 'month']) period
GROUP BY 1, 2, 3, 5 ORDER BY min(first_at);

INSERT INTO tallyd.usage_by_user
    (account_id, day, meter, workspace, user_id, quantity, first_at, last_at, last_value)
SELECT account_id, date_trunc('day', first_at), 'events', workspace, user_id, sum(events * units),
       min(first_at), max(last_at), max(units)
FROM visits GROUP BY 1, 2, 4, 5 ORDER BY min(first_at);

UPDATE tallyd.accounts SET version = version + 1;
