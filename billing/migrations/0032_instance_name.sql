-- The installation's name in the metadata of what it makes in Stripe, and the names that it has had.
ALTER TABLE tallyd.state
    ADD COLUMN instance_name text NOT NULL DEFAULT 'default',
    ADD COLUMN former_instance_names text[] NOT NULL DEFAULT '{}';
