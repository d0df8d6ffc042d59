-- Consumed events that no snapshot includes yet. FLIGHT has each slot's sum. IN_FLIGHT has an entry
-- for each event, under "workspace\nmeter\nid": "slot microseconds quantity", with " user" after it
-- unless the meter is a sum. The client of 0.1.0 keeps its entries in FLIGHT, under "workspace\nid",
-- and so does this one until the daemon is upgraded. CONSUMED has what a repeat must match:
-- "born quantity digest-of-user", and after a settle the quantity that was reserved, or "-" if its
-- hold was gone.
local function flight_entry(kind, slot, micros, quantity, user)
  local entry = slot .. ' ' .. micros .. ' ' .. quantity
  return kind == 'sum' and entry or entry .. ' ' .. user
end

-- The slot, meter, microseconds and quantity; the user unless it is a sum's; and a sum's shares.
local function read_entry(entry)
  local slot, meter, micros, quantity, rest = string.match(entry, '^(([^:]+):%S+) (%S+) (%S+)(.*)')
  return slot, meter, micros, quantity, string.match(rest or '', '^ (.*)'), string.match(rest or '', '^\n.*')
end

-- May say yes in error, when there is too much to look through.
local function has_legacy_entries(account_id)
  local flight = FLIGHT .. account_id
  if redis.call('HLEN', flight) > 200 then return true end
  return string.find(table.concat(redis.call('HKEYS', flight)), '\n', 1, true) ~= nil
end
