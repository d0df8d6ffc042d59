-- uses: writes
-- Most calls to `consume` get the answer that the last one got, but for the total. `consume.lua`
-- caches that answer, and this gives it again before any rule is loaded. Whatever is unusual goes
-- on to the rules, with nothing written.
--
-- No write has to end a cached answer. It carries a fingerprint of the fields that it was worked
-- out from, and the times and totals for which it is right. An answer that depends on anything
-- else is not cached.

-- The account's fields that decide an answer, and then those named in `...`.
local function read_inputs(account_id, ...)
  local fields = redis.call('HMGET', ACCOUNT .. account_id, 'terms', 'terms_after_trial', 'grants', 'born', 'holds', ...)
  return fields, redis.sha1hex((fields[1] or '') .. '\n' .. (fields[2] or '') .. '\n' .. (fields[3] or '')
    .. '\n' .. (fields[4] or '') .. '\n' .. (fields[5] or ''))
end

if ask.at == '' and ask.unsent == '' then
  local call, match = redis.call, string.match
  local account_id = match(call('HGET', WORKSPACES, ask.workspace) or '', ' (.*)')
  local fields, fingerprint
  if account_id then fields, fingerprint = read_inputs(account_id, 'used', 'cached:' .. ask.meter) end
  if fields and fields[7] and string.sub(fields[7], 1, 40) == fingerprint then
    local from, before, least, below, slot, answer = match(fields[7], '^([^ ]*) ([^ ]*) ([^ ]*) ([^ ]*) ([^ ]*) (.*)', 41)
    local meta, time = call('HMGET', META, 'offset', 'enforce', 'backlog', 'max_backlog'), call('TIME')
    local micros = time[1] * 1000000 + time[2] + (meta[1] or 0)
    local token = ask.workspace .. '\n' .. ask.meter .. '\n' .. ask.id
    local pending = call('HMGET', FLIGHT .. account_id, slot, ask.workspace .. '\n' .. ask.id)
    local in_flight = (pending[1] or 0) + ask.quantity
    local _, position = string.find(fields[6], ';' .. slot .. '=', 1, true)
    local used = in_flight + (position and match(fields[6], '^[^;]+', position + 1) or 0)
    -- Adding 0 is the cheapest way from a text to its number.
    if micros >= from * 1000000 and micros < before * 1000000 and used >= least + 0 and used < below + 0
      and not backlog_is_full(meta[3], meta[4])
      and not pending[2] and not (ask.may_repeat == '1' and call('GET', CONSUMED .. token)) then
      local received = string.format('%d', micros)
      local entry = slot .. ' ' .. received .. ' ' .. ask.quantity .. user_entry(ask.user)
      if write_event(ask, account_id, fields[4], token, received, entry, slot, in_flight) then
        return string.format(answer, meta[2] ~= '0' and ask.enforce or '0', micros / 1000000, used) .. account_id
      end
    end
  end
end
