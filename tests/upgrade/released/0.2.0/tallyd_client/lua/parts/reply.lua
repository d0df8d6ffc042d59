-- uses: numbers bands members
-- A reply is one line. `Reply` in replies.py names its fields.
local function shown(number)
  return number and whole(number) or ''
end

local function reply(account, error, figures)
  return string.format('%s|%s|%d|%s|%s|', error or '', account.enforce and '1' or '0', account.now,
    account.terms and account.terms.features or '', figures or '||||||||||||') .. account.id
end

-- For a rate or a resource.
local function count_figures(used, limit, resets)
  return string.format('%s||%s|%s|%s|%s|||||||',
    BANDS[band_of(used, limit, 0)], shown(used), shown(limit), shown(limit), shown(resets))
end
