-- What serves only 0.1.0 and 0.2.0. The daemon's `legacy.lua` has its own part. Beyond these:
--   an account without `born` is from 0.1.0's daemon, which expects entries in FLIGHT under
--   "workspace\nid", as 0.1.0's client writes them (`writes.lua`, `repeats.lua`, `shortcut.lua`);
--   a gauge's sum has a form that 0.1.0's client reads as nothing (`members.lua`).

-- The clients of 0.2.0 and 0.1.0 cache answers that stay until a write deletes them.
local function drop_legacy_answers(account_id, meter)
  redis.call('HDEL', ACCOUNT .. account_id, 'again:' .. meter, 'answer:' .. meter)
end

-- Whether FLIGHT has entries of 0.1.0's form. May say yes in error, when there is too much to look through.
local function has_legacy_entries(account_id)
  local flight = FLIGHT .. account_id
  if redis.call('HLEN', flight) > 200 then return true end
  return string.find(table.concat(redis.call('HKEYS', flight)), '\n', 1, true) ~= nil
end
