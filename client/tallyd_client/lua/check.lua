-- uses: account snapshot windows bands quota bounds charge decision
local account, missing = load_account(ask)
if missing then return reply(account, missing) end
local terms = account.terms
local meters = ask.meter == '' and all_meters(terms) or { find_meter(terms, ask.meter) }
if ask.meter ~= '' and not meters[1] then return reply(account, 'unknown_meter') end
local allowed = ask.resource ~= '' and cjson.decode(allowances_of(account)).limits[ask.resource]
if ask.resource ~= '' and not allowed then return reply(account, 'unknown_resource') end
if account.no_access then return reply(account, account.no_access) end

if ask.feature ~= '' and not string.find(',' .. terms.features .. ',', ',' .. ask.feature .. ',', 1, true) then
  return reply(account, 'feature_not_in_plan')
end
if allowed then
  local wanted, limit = tonumber(ask.wanted), tonumber(allowed)
  local error = limit and wanted > limit and 'limit_reached'
  if error or ask.meter == '' then return reply(account, error, count_figures(wanted, limit)) end
end

local event = event_of(account, ask)
local start, finish = window_of(terms.window, terms.anchor, account.now)
local counts_users = meters[1] and meters[1].kind == 'unique_users'
if ask.quantity ~= '' or (ask.meter ~= '' and counts_users and ask.user ~= '') then
  if counts_users and ask.user == '' then return reply(account, 'user_required') end
  local bounds = charge_for(account, meters[1], event, start, finish)
  if account.enforce and blocking_error(account, bounds) then return reply(account, blocking_error(account, bounds)) end
  return decide(account, ask.workspace, bounds, refusal_of(bounds, bounds[1].needed, ask.unsent))
end

-- Is there room for one more unit? Among all the meters, each answers for itself and not for its costs.
event.leaves_out_costs = ask.meter == ''
local worst, worst_refusal, worst_band, worst_share
for _, meter in ipairs(meters) do
  local quota = quota_of(account, meter, start, finish)
  local bounds = bounds_of(account, quota, event)
  local refusal = refusal_of(bounds, 1, ask.unsent)
  local band = band_of(quota.used, quota.limit, meter.grace) + (refusal and #BANDS or 0)
  local share = quota.limit and quota.used / math.max(quota.limit, 1) or -math.huge
  if not worst or band > worst_band or (band == worst_band and share > worst_share) then
    worst, worst_refusal, worst_band, worst_share = bounds, refusal, band, share
  end
end
if not worst then return reply(account, nil, count_figures()) end
return decide(account, ask.workspace, worst, worst_refusal)
