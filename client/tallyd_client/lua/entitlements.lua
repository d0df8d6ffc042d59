-- uses: account snapshot windows quota bounds decision
-- Lines: a reply, the summary, the allowances, and a reply for each meter and each of its caps.
local account, missing = load_account(ask)
if missing then return reply(account, missing) end
local terms = account.terms
local start, finish = window_of(terms.window, terms.anchor, account.now)
local summary = { terms.status, terms.plan, terms.trial_ends or '', start, finish }
local lines = { reply(account, account.no_access), table.concat(summary, '|'), allowances_of(account) }
for _, meter in ipairs(all_meters(terms)) do
  local quota = quota_of(account, meter, start, finish)
  lines[#lines + 1] = decide(account, ask.workspace, bounds_of(account, quota))
  if string.find(terms.caps, ';' .. meter.name .. ' ', 1, true) then
    local asker = { workspace = ask.workspace, user = ask.user, micros = account.micros, leaves_out_costs = true }
    for _, bound in ipairs(bounds_of(account, quota, asker)) do
      if bound.scope and (bound.limit or bound.is_adjustable) and not bound.lacks_user then
        lines[#lines + 1] = reply(account, nil, bound_figures(account, ask.workspace, bound))
      end
    end
  end
end
return table.concat(lines, '\n')
