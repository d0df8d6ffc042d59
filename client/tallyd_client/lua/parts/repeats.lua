-- uses: flight
-- The quantity, the user's digest and the reserved quantity of an event counted in the last hour.
local function read_consumed(account, token)
  local born, quantity, who, reserved = string.match(redis.call('GET', CONSUMED .. token) or '', '(%S+) (%S+) (%S*) ?(%S*)')
  if born == (account.born or '0') then return quantity, who, reserved end
end

-- 'same' or 'different' if the gate has counted an event of this workspace, meter and id. 'taken'
-- if the daemon is still 0.1.0's, which can follow only one meter's event under an id at a time.
-- The second result is the first event's quantity.
local function find_repeat(account, event, meter)
  if event.may_repeat == '1' then
    local quantity, who = read_consumed(account, event.token)
    if quantity then
      local same_user = who == '' or who == (event.user == '' and '-' or redis.sha1hex(event.user))
      return quantity == event.quantity and same_user and 'same' or 'different', quantity
    end
  end
  -- Any event can come twice, since the client sends it again when a connection breaks.
  local entry = redis.call('HGET', IN_FLIGHT .. account.id, event.token)
    or redis.call('HGET', FLIGHT .. account.id, event.workspace .. '\n' .. event.id)
  if not entry then return end
  local _, its_meter, _, quantity, user = read_entry(entry)
  if its_meter ~= meter.name then return not account.born and 'taken' or nil end
  return quantity == event.quantity and (user or event.user) == event.user and 'same' or 'different', quantity
end
