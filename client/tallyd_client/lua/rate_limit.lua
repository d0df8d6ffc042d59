-- uses: account reply
-- A minute starts with its first request, so that workspaces do not all reset together.
local account, missing = load_account(ask)
if missing then return reply(account, missing) end
local allowed = cjson.decode(allowances_of(account)).rates[ask.bucket]
if not allowed then return reply(account, 'unknown_bucket') end
if account.no_access then return reply(account, account.no_access) end
account.enforce = account.enforce and account.limits_rates and ask.limit_rates == '1'
local limit, now = tonumber(allowed), account.now
if not limit then return reply(account, nil, count_figures()) end

local key = RATE .. ask.bucket .. ':' .. ask.workspace
local resets, used = string.match(redis.call('GET', key) or '0 0', '(%S+) (%S+)')
resets, used = tonumber(resets), tonumber(used)
if now >= resets or now < resets - 60 then resets, used = now + 60, 0 end
if account.enforce and used >= limit then
  return reply(account, 'rate_limited', count_figures(used, limit, resets))
end
redis.call('SET', key, resets .. ' ' .. (used + 1), 'EX', 61)
return reply(account, nil, count_figures(used + 1, limit, resets))
