-- uses: stream writes
-- Most calls to `consume` get the answer that the last one got, but for the total. `consume.lua`
-- leaves that answer behind, with the times and totals for which it holds, and this gives it again
-- before any rule is loaded. Whatever is unusual goes on to the rules, with nothing written.
if ask.at == '' and ask.unsent == '' then
  local call, match = redis.call, string.match
  local account_id = match(call('HGET', WORKSPACES, ask.workspace) or '', ' (.*)')
  local held = account_id and call('HMGET', ACCOUNT .. account_id, 'again:' .. ask.meter, 'used')
  if held and held[1] then
    local from, before, least, below, slot, born, answer =
      match(held[1], '^([^ ]*) ([^ ]*) ([^ ]*) ([^ ]*) ([^ ]*) ([^ ]*) (.*)')
    local meta, time = call('HMGET', META, 'offset', 'enforce', 'backlog', 'max_backlog'), call('TIME')
    local micros = time[1] * 1000000 + time[2] + (meta[1] or 0)
    local token = ask.workspace .. '\n' .. ask.meter .. '\n' .. ask.id
    local flying = call('HMGET', FLIGHT .. account_id, slot, ask.workspace .. '\n' .. ask.id)
    local in_flight = (flying[1] or 0) + ask.quantity
    local _, position = string.find(held[2], ';' .. slot .. '=', 1, true)
    local used = in_flight + (position and match(held[2], '^[^;]+', position + 1) or 0)
    -- Adding 0 is the cheapest way from a text to its number.
    if micros >= from * 1000000 and micros < before * 1000000 and used >= least + 0 and used < below + 0
      and not backlog_is_full(meta[3], meta[4])
      and not flying[2] and not (ask.may_repeat == '1' and call('GET', CONSUMED .. token)) then
      local received = string.format('%d', micros)
      local entry = slot .. ' ' .. received .. ' ' .. ask.quantity
      if write_event(ask, account_id, born, token, received, entry, slot, in_flight) then
        return string.format(answer, meta[2] ~= '0' and ask.enforce or '0', micros / 1000000, used) .. account_id
      end
    end
  end
end
