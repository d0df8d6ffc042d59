ALTER TABLE tallyd.plan_moves
    -- What the customer is to be told, kept from before Stripe is written until the email is queued.
    ADD COLUMN untold jsonb,
    -- Until then the move has no schedule, so that the customer can use Stripe's portal.
    ADD COLUMN in_portal_until timestamptz;
