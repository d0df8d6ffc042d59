-- uses: numbers snapshot holds
-- Loads what every request needs: the clock, the switches, and the terms of the workspace's account as
-- they stand now. If there is no account to go by yet, the second result says why.
local function load_account(ask)
  local meta = redis.call('HMGET', META, 'ready', 'offset', 'enforce', 'rate_limits', 'backlog', 'max_backlog')
  local time = redis.call('TIME')
  local micros = time[1] * 1000000 + time[2] + (meta[2] or 0)
  local id = string.match(redis.call('HGET', WORKSPACES, ask.workspace) or '', ' (.*)')
  local fields = id and redis.call('HMGET', ACCOUNT .. id, 'terms', 'used', 'grants', 'born', 'holds') or {}
  local account = {
    id = id or '', micros = micros, now = floor(micros / 1000000),
    enforce = meta[3] ~= '0' and ask.enforce == '1', limits_rates = meta[4] ~= '0',
    backlog = meta[5], max_backlog = meta[6],
    used = fields[2], grants = fields[3], born = fields[4], holds = tonumber(fields[5]), suffix = '',
  }
  if not fields[1] then return account, not id and meta[1] and 'unknown_workspace' or 'unavailable' end

  local terms = read_terms(fields[1])
  if terms.trial_ends and account.now >= terms.trial_ends then
    account.suffix, account.terms_from = '_after_trial', terms.trial_ends
    terms = read_terms(redis.call('HGET', ACCOUNT .. id, 'terms_after_trial'))
  end
  account.terms = terms
  if terms.plan == '' then
    account.no_access = terms.status == 'expired' and 'trial_expired' or 'subscription_required'
  end
  if account.holds and account.holds <= account.micros and not expire_holds(account) and ask.enforce == '1' then
    return account, 'ask_again'
  end
  return account
end

local function allowances_of(account)
  return redis.call('HGET', ACCOUNT .. account.id, 'allowances' .. account.suffix)
end
