-- Each builder returns check, apply, read and perhaps correct_clock, all of a state. Only the kinds in
-- the call are built.

-- Rule: size, rate, period. State: used, at, carry.
local function bucket()
  -- The quotient and remainder of (x * y + z) / divisor, though the product may pass 2^53.
  local function muldiv(x, y, z, divisor)
    local total = x * y + z
    if total < TOP then
      local remainder = fmod(total, divisor)
      return (total - remainder) / divisor, remainder
    end
    local function add(q1, r1, q2, r2)
      if r1 >= divisor - r2 then return q1 + q2 + 1, r1 - (divisor - r2) end
      return q1 + q2, r1 + r2
    end
    local r, xr = fmod(z, divisor), fmod(x, divisor)
    local q, xq = (z - r) / divisor, (x - xr) / divisor
    while y > 0 do
      if y % 2 == 1 then q, r = add(q, r, xq, xr) end
      xq, xr = add(xq, xr, xq, xr)
      y = floor(y / 2)
    end
    return min(q, TOP), r
  end
  local function refilled(s)
    if not s[2] then return 0, now, 0 end
    local at, carry = now > s[3] and now or s[3], s[4] < c and s[4] or c - 1
    if b == TOP then return 0, at, 0 end
    if at == s[3] then return s[2], at, carry end
    local whole, rest = muldiv(b, at - s[3], carry, c)
    if whole >= s[2] then return 0, at, 0 end
    return s[2] - whole, at, rest
  end
  local function refilled_at(at, carry, owed)
    if b == 0 then return TOP end
    local wait, rest = muldiv(owed - 1, c, c - carry, b)
    return min(at + wait + (rest > 0 and 1 or 0), TOP)
  end
  return function(s)
    if need > a then return TOO_LARGE end
    if (s[2] or 0) <= a - need or a == TOP then return FITS end
    local used, at, carry = refilled(s)
    if used <= a - need then return FITS end
    local time = min(refilled_at(at, carry, used - (a - need)), s[1])
    return time == TOP and FULL or time - now
  end, function(s)
    local used, at, carry = refilled(s)
    if op == TAKE then
      used = b == TOP and 0 or min(used + amount, TOP)
    elseif op == REFUND and need < TOP then
      used = used - min(amount, (muldiv(b, max(need - at, 0), 0, c)))
    elseif op <= GRANT then
      used = used - amount
    else
      return
    end
    s[1], s[2], s[3], s[4] = used > 0 and refilled_at(at, carry, used) or 0, used, at, carry
    return s[1]
  end, function(s)
    local used, at, carry = refilled(s)
    return used, a, used == 0 and now or min(refilled_at(at, carry, used), s[1])
  end, function(s)
    if s[3] <= now + TOLERANCE then return end
    s[1], s[3] = s[1] == TOP and TOP or s[1] - (s[3] - now), now
    return true
  end
end

-- Rule: limit, end, longest. State: used, granted.
local function window()
  return function(s)
    local used, capacity = s[2] or 0, raised(a, s[3] or 0)
    if capacity == TOP or used <= capacity - need then return FITS end
    if need > capacity then return TOO_LARGE end
    return need > a and FULL or (used > 0 and s[1] or b) - now
  end, function(s)
    local used, granted = s[2] or 0, s[3] or 0
    local ends = used > 0 and s[1] or b
    if op == TAKE then
      used = used + amount
      if used > TOP then used = TOP end
    elseif op == RELEASE or (op == REFUND and need == ends) then
      used = max(used - amount, 0)
    elseif op == GRANT then
      granted = min(granted + amount, TOP)
    end
    s[1], s[2], s[3] = used + granted > 0 and ends or 0, used, granted
    return ends
  end, function(s)
    local used = s[2] or 0
    return used, raised(a, s[3] or 0), used > 0 and s[1] or b
  end, function(s)
    if s[1] <= now + c + TOLERANCE then return end
    s[1] = b
    return true
  end
end

-- Rule: limit, window. State: total, then time and amount of each entry, oldest first.
local function sliding()
  local function live(s)
    local i, used = 3, s[2] or 0
    while s[i] and s[i] + b <= now do i, used = i + 2, used - s[i + 1] end
    return i, used
  end
  local function cell(time) return floor(time / max(floor(b / 100), 1)) end
  local function remove(s, from, count)
    for i = from, #s do s[i] = s[i + count] end
  end
  local function lower(s, i, left)
    local taken = min(s[i + 1], left)
    s[i + 1], s[2] = s[i + 1] - taken, s[2] - taken
    if s[i + 1] == 0 then remove(s, i, 2) end
    return left - taken
  end
  local function record(s)
    local n, added = #s, min(amount, TOP - s[2])
    local time = n > 2 and max(s[n - 1], now) or now
    if added == 0 then return time end
    if n > 2 and s[n - 1] == time then s[n] = s[n] + added else s[n + 1], s[n + 2] = time, added end
    s[2] = s[2] + added
    if #s > 2 + 2 * 128 then
      for i = #s - 1, 5, -2 do
        if cell(s[i - 2]) == cell(s[i]) then
          s[i + 1] = s[i + 1] + s[i - 1]
          remove(s, i - 2, 2)
          break
        end
      end
    end
    return time
  end
  local function ends(s, time) return time and min(max(time + b, now), s[1]) or now end
  return function(s)
    if need > a then return TOO_LARGE end
    local first, used = live(s)
    local excess = used - (a - need)
    if excess <= 0 or a == TOP then return FITS end
    for i = first, #s, 2 do
      excess = excess - s[i + 1]
      if excess <= 0 then return min(s[i] + b, s[1]) - now end
    end
  end, function(s)
    local first, used = live(s)
    local refund_tag, left = 0, amount
    s[1], s[2] = 0, used
    if first > 3 then remove(s, 3, first - 3) end
    if op == TAKE then
      refund_tag = record(s)
    elseif op == REFUND then
      local i = 3
      while s[i] and s[i] < need do i = i + 2 end
      if need + b > now and s[i] and cell(s[i]) == cell(need) then lower(s, i, left) end
    elseif op <= GRANT then
      while left > 0 and s[3] do left = lower(s, #s - 1, left) end
    end
    if s[3] then s[1] = s[#s - 1] + b end
    return refund_tag
  end, function(s)
    local first, used = live(s)
    return used, a, ends(s, s[#s - 1]), ends(s, s[first])
  end, function(s)
    if s[#s - 1] <= now + TOLERANCE then return end
    local ahead = 0
    while s[3] and s[#s - 1] >= now do
      ahead = ahead + table.remove(s)
      table.remove(s)
    end
    s[1], s[#s + 1], s[#s + 2] = now + b, now, ahead
    return true
  end
end

-- Rule: base, whole, plus, times (0 for none), trickle. State: used, earned, next trickle.
local function allowance()
  local function limit(s)
    local earned = s[3] or 0
    return earned == 0 and a or raised(a, earned - b * fmod(earned, unit))
  end
  local function is_under_ceiling(s)
    local size = limit(s)
    return size == TOP or (s[2] or 0) <= min(raised(size, c), d > 0 and size * d or TOP) - need
  end
  local function can_trickle() return e > 0 and need >= 1 and need <= unit end
  return function(s)
    if is_under_ceiling(s) then return FITS end
    return can_trickle() and max((s[4] or 0) - now, FITS) or FULL
  end, function(s)
    local used, earned, next_trickle, refund_tag = s[2] or 0, s[3] or 0, s[4] or 0, 0
    if op == TAKE then
      if can_trickle() and not is_under_ceiling(s) then next_trickle, refund_tag = now + e, now + e end
      used = min(used + amount, TOP)
    elseif op == REFUND or op == RELEASE then
      used = max(used - amount, 0)
      if op == REFUND and need == next_trickle then next_trickle = 0 end
    elseif op == GRANT then
      earned = min(earned + amount, TOP)
    end
    s[1], s[2], s[3], s[4] = used + earned > 0 and TOP or 0, used, earned, next_trickle
    return refund_tag
  end, function(s)
    return s[2] or 0, limit(s), TOP
  end, function(s)
    if s[4] <= now + e + TOLERANCE then return end
    s[4] = now + e
    return true
  end
end

-- Rule: limit, lapse, distinct. State: {member, holder, amount, until} for each holding.
local function hold()
  local MOST_HOLDINGS = 10000
  local function survey(s)
    local member, holder = more:sub(1, 16), more:sub(17)
    local used, count, members, own = 0, 0, {}, nil
    for i = 2, #s do
      local h = s[i]
      if h[4] > now then
        if c == 0 then used = min(used + h[3], TOP) elseif not members[h[1]] then used = used + unit end
        count, members[h[1]] = count + 1, true
        if h[1] == member and h[2] == holder then own = h end
      end
    end
    return used, count, c == 1 and members[member], own
  end
  return function(s)
    local used, count, is_member, own = survey(s)
    local wanted = c == 1 and unit or need
    if not is_member and wanted > a then return TOO_LARGE end
    local fits = is_member or a == TOP or used <= a - wanted
    return fits and (count < MOST_HOLDINGS or own) and FITS or FULL
  end, function(s)
    local _, count, _, own = survey(s)
    local holder, renewed = more:sub(17), min(now + b, TOP)
    s[1] = 0
    if op == TAKE and own then
      own[3] = min(own[3] + amount, TOP)
    elseif op == TAKE and count < MOST_HOLDINGS then
      s[#s + 1] = {more:sub(1, 16), holder, amount, renewed}
    elseif own and (op == REFUND or op == RELEASE) then
      own[3] = own[3] - amount
    end
    local kept = 1
    for i = 2, #s do
      local h = s[i]
      s[i] = nil
      if h[4] > now and h[3] > 0 and not (op == RELEASE_ALL and h[2] == holder) then
        if h[2] == holder then h[4] = max(h[4], renewed) end
        kept = kept + 1
        s[kept], s[1] = h, max(s[1], h[4])
      end
    end
  end, function(s)
    return survey(s), a, TOP
  end
end

-- Rule: until. State: the expiry alone.
local function once()
  return function(s)
    return s[1] and FULL or FITS
  end, function(s)
    s[1] = op == TAKE and a or 0
  end, function(s)
    return s[1] and unit or 0, unit, s[1] or 0
  end
end

-- Rule: limit, window, memory, and the ladder. State: until, the strikes' own state, bans, remembered until.
local function ban()
  local _, count, read_strikes = sliding()
  local function strikes(s) return s[3] and (s[3][1] or 0) > now and s[3] or {} end
  return function(s)
    return max((s[2] or 0) - now, FITS)
  end, function(s)
    if (s[2] or 0) > now then return end
    s[2], s[3], s[4], s[5] = s[2] or 0, strikes(s), s[4] or 0, s[5] or 0
    local refund_tag = count(s[3])
    if op == TAKE and amount > 0 and read_strikes(s[3]) >= a then
      local bans = s[5] > now and s[4] or 0
      local ends = now + 1000 * read_fields('<I4', more, 1 + 4 * bans)
      s[2], s[3], s[4], s[5] = ends, {0}, min(bans + 1, 7), ends + c
    end
    s[1] = max(s[3][1], s[5])
    return refund_tag
  end, function(s)
    if (s[2] or 0) > now then return a, a, s[2] end
    local used, _, reset, oldest = read_strikes(strikes(s))
    return min(used, a - unit), a, reset, oldest
  end
end

