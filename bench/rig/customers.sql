-- Of every 100 accounts, by number: 1 is near its quota and has been told, 10 are on trial, and 30
-- pay through Stripe. Each has used 100 units in its open window.

CREATE TEMP TABLE numbered ON COMMIT DROP AS
SELECT id, substr(id, 6) AS key, substring(email FROM '\d+')::int AS n, created_at, window_start
FROM tallyd.accounts;

UPDATE tallyd.accounts a SET status = 'active', plan = 'small', assigned_plan = 'small',
    plan_source = 'assigned by ops'
FROM numbered s WHERE s.id = a.id AND n % 100 = 0;
INSERT INTO tallyd.quota_alerts (account_id, window_start, meter, threshold, quota)
SELECT id, window_start, 'events', 80, 110 FROM numbered WHERE n % 100 = 0;

UPDATE tallyd.accounts a
SET status = 'trialing', plan = 'growth', trial_plan = 'growth', trial_granted_at = tallyd.now(),
    plan_source = 'trial',
    trial_ends_at = date_trunc('second', tallyd.now()) + interval '14 days' - n % 7 * interval '1 day'
FROM numbered s WHERE s.id = a.id AND n % 10 = 1;

INSERT INTO tallyd.customers (id, account_id, linked_at)
SELECT 'cus_' || key, id, created_at FROM numbered WHERE n % 10 IN (2, 3, 4);
INSERT INTO tallyd.subscriptions (id, customer_id, account_id, status, plan, plan_source, "interval",
                                  created_at, billing_anchor, counted_at, price_ids)
SELECT replace(id, 'cus_', 'sub_'), id, account_id, 'active', 'growth', 'catalog price', 'monthly',
       linked_at, linked_at, linked_at, '{price_growth}'
FROM tallyd.customers;
UPDATE tallyd.accounts a
SET status = s.status, plan = s.plan, "interval" = s."interval", plan_source = s.plan_source,
    subscription_id = s.id, billing_anchor = s.billing_anchor
FROM tallyd.subscriptions s WHERE s.account_id = a.id;
INSERT INTO tallyd.invoices (id, customer_id, account_id, subscription_id, status, currency, total,
                             amount_due, amount_paid, created_at, paid_at)
SELECT replace(id, 'sub_', 'in_'), customer_id, account_id, id, 'paid', 'usd', 2900, 2900, 2900,
       created_at, created_at
FROM tallyd.subscriptions;

INSERT INTO tallyd.counters (account_id, window_start, window_end, meter, used)
SELECT id, window_start, window_end, 'events', 100 FROM tallyd.accounts;
