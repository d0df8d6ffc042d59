-- Consumed events that no snapshot includes yet. FLIGHT has each slot's sum. IN_FLIGHT has an entry
-- for each event, under "workspace\nmeter\nid": "slot microseconds quantity", with " user" after it
-- unless the meter is a sum. CONSUMED has what a repeat must match:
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
