-- By interval, the amounts in currencies other than the catalog's.
ALTER TABLE tallyd.plans ADD currencies jsonb NOT NULL DEFAULT '{}';
