-- uses: numbers bands members bounds reply
-- Replies about a meter.

-- A bound's fields of a reply. A gauge has no window, but has the workspace's own reading.
local function bound_figures(account, workspace, bound, band, room)
  local meter, rest = bound.meter, nil
  if meter.kind == 'latest' then
    local _, own = read_reading(redis.call('HGET', GAUGE .. meter.name .. ':' .. account.id, workspace))
    rest = '||latest|' .. whole(own)
  else
    local remark = bound.remark or meter.limit == 0 and meter.kind == 'sum' and account.terms.withheld or ''
    rest = string.format('%d|%d|%s|%s', bound.finish, bound.start, meter.kind, remark)
  end
  return BANDS[band or band_of(bound.used, bound.limit, meter.grace)] .. '|' .. meter.name .. '|'
    .. whole(bound.used) .. '|' .. shown(bound.limit) .. '|' .. shown(bound.cap) .. '|' .. rest .. '|'
    .. shown(bound.held) .. '|' .. shown(room) .. '|' .. (bound.scope or '') .. '|' .. shown(bound.weight)
end

-- The reply: about the bound that refuses, or else the meter's own quota in the worst band of the quotas that
-- it draws on. If it has shares, a line of figures follows for each bound, for the caller's fallback.
local function decide(account, workspace, bounds, refusal, error)
  local about, band = refusal or bounds[1], nil
  error = refusal and 'quota_exceeded' or error
  if not (bounds.shares or about.held) then return reply(account, error, bound_figures(account, workspace, about)) end
  local lines = { '' }
  for _, bound in ipairs(bounds) do
    if not (refusal or bound.scope) then band = math.max(band or 1, band_of(bound.used, bound.limit, bound.meter.grace)) end
    if bounds.shares and (bound.limit or bound.is_adjustable or not bound.scope) then
      lines[#lines + 1] = '||||' .. bound_figures(account, workspace, bound) .. '|'
    end
  end
  lines[1] = reply(account, error, bound_figures(account, workspace, about, band, room_in(bounds, about.meter)))
  return table.concat(lines, '\n')
end
