-- Mirrors src/limit/kinds/balance.rs. Rule: limit, end, length, rollover, overage, and a top-up's expiry.
-- A top-up is {until, left, spent}, and a run {from, source, period}.
local function balance()
  -- A table is in third place, which keeps lengthen.rs off this state. LIMIT is -1 until the first draw.
  local ENDS, TOP_UPS, RUNS, LIMIT, CARRIED, USED, TOPPED_UP, OVER, POSITION = 2, 3, 4, 5, 6, 7, 8, 9, 10
  local ALLOCATION, OVERAGE = 0, 1
  -- A first top-up with this expiry is no credit, but notes the rollover cap as last seen.
  local CAP_NOTE = 0

  local function left_of(s, limit)
    return limit == TOP and TOP or max(raised(limit, s[CARRIED]) - s[USED], 0)
  end
  local function remaining(s, at)
    local sum = left_of(s, a)
    for _, top_up in ipairs(s[TOP_UPS]) do
      if top_up[1] > at then sum = raised(sum, top_up[2]) end
    end
    return sum
  end
  -- A copy, which shares its top-ups and runs.
  local function unexpired(s)
    local t = s[1] and {unpack(s)} or {0, 0, {}, {}, -1, 0, 0, 0, 0, 0}
    local live = {}
    for _, top_up in ipairs(t[TOP_UPS]) do
      if top_up[1] > now then live[#live + 1] = top_up end
    end
    t[TOP_UPS] = live
    return t
  end
  local function noted_cap(s)
    local first = s[1] and s[TOP_UPS][1]
    return first and first[1] == CAP_NOTE and first[2]
  end
  local function carried_from(s)
    local past_limit = s[LIMIT] < 0 and a or s[LIMIT]
    local past_cap = noted_cap(s) or (d == a and past_limit or d)
    local idle = max(floor((b - s[ENDS] + floor(c / 2)) / c) - 1, 0)
    return min(raised(left_of(s, past_limit), past_limit * idle), past_cap, d)
  end
  local function rolled(s)
    local t = unexpired(s)
    if t[ENDS] > 0 and t[ENDS] <= now then
      t[CARRIED] = carried_from(s)
      t[USED], t[TOPPED_UP], t[OVER], t[ENDS] = 0, 0, 0, b
    elseif t[LIMIT] < 0 then
      t[ENDS] = b
    end
    return t
  end
  local function lower(t, field, most)
    local taken = min(t[field], most)
    t[field] = t[field] - taken
    return taken
  end
  local function note(s, source, taken)
    local runs = s[RUNS]
    local last = runs[#runs]
    if taken > 0 and not (last and last[2] == source and last[3] == s[ENDS]) then
      runs[#runs + 1] = {s[POSITION], source, s[ENDS]}
      if #runs > 64 then table.remove(runs, 1) end
    end
    s[POSITION] = min(s[POSITION] + taken, TOP)
  end
  local function add_top_up(top_ups)
    local at = 1
    while top_ups[at] and top_ups[at][1] < more do at = at + 1 end
    if not top_ups[at] or top_ups[at][1] > more then table.insert(top_ups, at, {more, 0, 0}) end
    top_ups[at][2] = raised(top_ups[at][2], amount)
    if #top_ups > 100 then
      local first, second = table.remove(top_ups, 1), top_ups[1]
      second[2], second[3] = raised(second[2], first[2]), raised(second[3], first[3])
    end
  end
  local function draw(s)
    if s[POSITION] > 2 ^ 52 then s[POSITION], s[RUNS] = 0, {} end
    local own = min(amount, left_of(s, a))
    local left = amount - own
    s[USED] = min(s[USED] + own, TOP)
    note(s, ALLOCATION, own)
    for _, top_up in ipairs(s[TOP_UPS]) do
      local taken = lower(top_up, 2, left)
      top_up[3], s[TOPPED_UP], left = raised(top_up[3], taken), raised(s[TOPPED_UP], taken), left - taken
      note(s, top_up[1], taken)
    end
    s[OVER] = raised(s[OVER], left)
    note(s, OVERAGE, left)
    return left
  end
  local function release(s, left)
    local overage = lower(s, OVER, left)
    left = left - overage
    for i = #s[TOP_UPS], 1, -1 do
      local top_up = s[TOP_UPS][i]
      local back = lower(top_up, 3, min(left, s[TOPPED_UP]))
      top_up[2], s[TOPPED_UP], left = raised(top_up[2], back), s[TOPPED_UP] - back, left - back
    end
    lower(s, USED, left)
    return overage
  end
  local function put_back(s, source, is_current, part)
    if source == ALLOCATION and not is_current then
      s[CARRIED] = min(raised(s[CARRIED], part), max(d, s[CARRIED]))
    elseif source <= OVERAGE and is_current then
      lower(s, source == OVERAGE and OVER or USED, part)
    elseif source > now then
      for _, top_up in ipairs(s[TOP_UPS]) do
        if top_up[1] >= source then
          local back = lower(top_up, 3, part)
          top_up[2] = raised(top_up[2], back)
          return lower(s, TOPPED_UP, is_current and back or 0)
        end
      end
    end
  end
  local function refund(s)
    local left, refund_tag, overage = amount, need, 0
    for i = need <= s[POSITION] and #s[RUNS] or 0, 1, -1 do
      local run = s[RUNS][i]
      local part = min(left, max(refund_tag - run[1], 0))
      left, refund_tag = left - part, refund_tag - part
      if run[2] == OVERAGE then overage = overage + part end
      put_back(s, run[2], run[3] == s[ENDS], part)
    end
    return overage + release(s, left)
  end
  local function expiry(s)
    local last = s[TOP_UPS][#s[TOP_UPS]]
    return d > 0 and TOP or max(last and last[1] or 0, s[ENDS])
  end
  local function fits(s, at)
    local short = need - remaining(s, at)
    return short <= 0 or e == TOP or short <= e - s[OVER]
  end

  return function(s)
    local t = rolled(s)
    if fits(t, now) then return FITS end
    t[CARRIED], t[USED], t[OVER] = min(left_of(t, a), d), 0, 0
    return fits(t, t[ENDS]) and t[ENDS] - now or FULL
  end, function(s)
    local change, past_cap = 0, noted_cap(s)
    for field, value in ipairs(op == GRANT and unexpired(s) or rolled(s)) do s[field] = value end
    if op == GRANT then
      if s[ENDS] == 0 then s[ENDS] = b end
      add_top_up(s[TOP_UPS])
      if past_cap then table.insert(s[TOP_UPS], 1, {CAP_NOTE, past_cap, 0}) end
      s[1] = max(s[1], expiry(s))
      return s[POSITION], 0
    end
    s[LIMIT] = a
    if op == TAKE then
      change = draw(s)
    elseif op == REFUND then
      change = -refund(s)
    elseif op == RELEASE then
      change = -release(s, amount)
    end
    table.insert(s[TOP_UPS], 1, {CAP_NOTE, d, 0})
    s[1] = expiry(s)
    return s[POSITION], change
  end, function(s)
    local t = rolled(s)
    local used = raised(t[TOPPED_UP], t[USED])
    return used, raised(remaining(t, now), used), t[ENDS], t[ENDS], t[OVER]
  end, function(s)
    if s[ENDS] <= now + 2 * c + TOLERANCE then return end
    s[ENDS] = b
    return true
  end
end

