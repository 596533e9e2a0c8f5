-- Applies batches of charges in order, each all or none. Mirrors the machines in src/limit; a
-- differential test holds the two together. Every number is a whole number below 2^53, so all are
-- exact: amounts are millionths, or whole units in a `coarse` state, which is one too large for that.
--
-- KEYS: each counter once, then the caller's journal. ARGV: the batches, and their charges' terms,
-- as packed by script.rs.
-- A counter holds a MessagePack array: its expiry, then the fields named below; and after the array
-- a `true` if it is coarse. The journal holds the number of the caller's latest call, and its reply.
local TOP = 9007199254740991 -- unlimited, and never
local MILLION, LARGEST_FINE = 1000000, 9e15
local READ, TAKE, REFUND, RELEASE, GRANT, RELEASE_ALL, RESET = 0, 1, 2, 3, 4, 5, 7
local FITS, FULL, TOO_LARGE = 0, -1, -2 -- a verdict above zero is a wait
local ENFORCE, FORCE = 0, 2
local DRY_RUN, PROBE, REPLAY = 1, 2, 3
local BUCKET, WINDOW, SLIDING, ALLOWANCE, HOLD = 1, 2, 3, 4, 5
local WHOLE, LARGE = 1, 2
local GRACE = 10000 -- keys outlive their state, for replicas whose clocks lag
local TOLERANCE = 60000 -- state from further in the future was written by a clock that had jumped
local min, max, fmod, floor, ceil = math.min, math.max, math.fmod, math.floor, math.ceil
local read_fields, write_fields, packed = struct.unpack, struct.pack, ARGV[1]

-- The charge in hand. For a refund `need` is the stamp; a to e are the fields of its rule.
local now, unit, mode, op, amount, need, a, b, c, d, e, who

local function raised(size, more)
  if size == TOP then return TOP end
  size = size + more
  return size < TOP and size or TOP - 1
end

-- Each builder returns check, apply, read and perhaps rewind, all of a state. Only the kinds in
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
    local stamp, left = 0, amount
    s[1], s[2] = 0, used
    if first > 3 then remove(s, 3, first - 3) end
    if op == TAKE then
      stamp = record(s)
    elseif op == REFUND then
      local i = 3
      while s[i] and s[i] < need do i = i + 2 end
      if need + b > now and s[i] and cell(s[i]) == cell(need) then lower(s, i, left) end
    elseif op <= GRANT then
      while left > 0 and s[3] do left = lower(s, #s - 1, left) end
    end
    if s[3] then s[1] = s[#s - 1] + b end
    return stamp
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
    local used, earned, next_trickle, stamp = s[2] or 0, s[3] or 0, s[4] or 0, 0
    if op == TAKE then
      if can_trickle() and not is_under_ceiling(s) then next_trickle, stamp = now + e, now + e end
      used = min(used + amount, TOP)
    elseif op == REFUND or op == RELEASE then
      used = max(used - amount, 0)
      if op == REFUND and need == next_trickle then next_trickle = 0 end
    elseif op == GRANT then
      earned = min(earned + amount, TOP)
    end
    s[1], s[2], s[3], s[4] = used + earned > 0 and TOP or 0, used, earned, next_trickle
    return stamp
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
    local member, holder = who:sub(1, 16), who:sub(17)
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
    local holder, renewed = who:sub(17), min(now + b, TOP)
    s[1] = 0
    if op == TAKE and own then
      own[3] = min(own[3] + amount, TOP)
    elseif op == TAKE and count < MOST_HOLDINGS then
      s[#s + 1] = {who:sub(1, 16), holder, amount, renewed}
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

-- Millionths as whole units. Past 2^53 they arrive rounded, but by far less than a unit.
local function units(millionths, round)
  if millionths == TOP then return TOP end
  return millionths > TOP and floor(millionths / MILLION + 0.5) or round(millionths / MILLION)
end

local function coarsen_state(kind, s)
  if not s[1] then return end
  if kind == HOLD then
    for i = 2, #s do s[i][3] = ceil(s[i][3] / MILLION) end
  elseif kind == SLIDING then
    s[2] = 0
    for i = 4, #s, 2 do
      s[i] = ceil(s[i] / MILLION)
      s[2] = s[2] + s[i]
    end
  elseif kind == BUCKET then
    s[2], s[4] = ceil(s[2] / MILLION), 0
  else
    s[2], s[3] = ceil(s[2] / MILLION), floor(s[3] / MILLION)
  end
end

local function coarsen_charge(kind)
  unit, a, amount = 1, units(a, floor), units(amount, op == GRANT and floor or ceil)
  if op == TAKE then need = units(need, ceil) end
  if kind == BUCKET then b = units(b, floor) elseif kind == ALLOWANCE then c = units(c, floor) end
end

local number, journal_life, first_key, batches, offset = read_fields('<ddHH', packed)
local stored, journal = redis.call('MGET', unpack(KEYS, first_key)), KEYS[#KEYS]

-- A call with no batches asks what became of the call with its number, and keeps that one from
-- running if it has not.
local latest = stored[#stored]
local latest_number = latest and read_fields('<d', latest) or 0
if latest_number >= number then return latest_number == number and latest:sub(9) or '' end

local builders, machines = {bucket, window, sliding, allowance, hold, once}, {}
-- By position in `stored`. `changed` has the time of the latest change.
local states, coarse, changed = {}, {}, {}
local intent, key, terms, kind, scale, s, check, apply, read, rewind
local terms_in_hand

-- Takes up the charge that has `key` and `terms`, with its state and its machine.
local function take_up()
  if terms ~= terms_in_hand then
    local after
    kind, scale, mode, op, amount, need, a, b, c, d, e, after = read_fields('<BBBBddddddd', ARGV[2], terms)
    if kind == HOLD then who = read_fields('c32', ARGV[2], after) end
    local machine = machines[kind]
    if not machine then
      machine = {builders[kind]()}
      machines[kind] = machine
    end
    check, apply, read, rewind = machine[1], machine[2], machine[3], machine[4]
    terms_in_hand, unit = terms, MILLION
  end

  s = states[key]
  if not s then
    if stored[key] then s, coarse[key] = cmsgpack.unpack(stored[key]) else s = {} end
    states[key] = s
  end
  if s[1] and s[1] <= now then s = {} end
  if s[1] and intent == DRY_RUN then s = cmsgpack.unpack(cmsgpack.pack(s)) end
  if s[1] and rewind and intent ~= REPLAY and rewind(s) and intent ~= DRY_RUN then changed[key] = now end

  local is_coarse = s[1] and coarse[key]
  if is_coarse or scale == LARGE
      or scale == WHOLE and kind ~= HOLD and amount + (s[op == GRANT and 3 or 2] or 0) > LARGEST_FINE then
    if not is_coarse then
      s = s[1] and cmsgpack.unpack(cmsgpack.pack(s)) or s
      coarsen_state(kind, s)
    end
    coarsen_charge(kind)
    terms_in_hand = nil
  end
end

local time = redis.call('TIME')
time = time[1] * 1000 + time[2] / 1000
local reply, length, verdicts = {}, 0, {}
for _ = 1, batches do
  -- A batch has at least one charge, and each takes six bytes.
  local deadline, count, verdict
  now, deadline, intent, count, key, terms, offset = read_fields('<ddBHHI', packed, offset)
  local before = offset - 12
  offset = offset + 6 * (count - 1)
  length = length + 1
  if time > deadline then
    -- Its caller has given up, and answered without it.
    reply[length] = '\2'
  else
    local admitted = true
    for i = 1, count do
      if i > 1 then key, terms = read_fields('<HI', packed, before + 6 * i) end
      take_up()
      verdict = op == TAKE and check(s) or FITS
      if verdict ~= FITS and mode == ENFORCE then admitted = false end
      verdicts[i] = verdict
    end
    reply[length] = admitted and '\1' or '\0'
    for i = 1, count do
      local stamp = 0
      if count > 1 then
        verdict, key, terms = verdicts[i], read_fields('<HI', packed, before + 6 * i)
        take_up()
      end
      if admitted and intent ~= PROBE and op ~= READ then
        -- An earlier charge of the batch may have named the same key.
        if i > 1 and op == TAKE and mode ~= ENFORCE and changed[key] then verdict = check(s) end
        if verdict == FITS or mode == FORCE then
          if op == RESET then s[1] = 0 else stamp = apply(s) or 0 end
          if (s[1] or 0) <= now then s = {} end
          if intent ~= DRY_RUN then states[key], coarse[key], changed[key] = s, unit == 1, now end
        end
      end
      local used, capacity, reset, oldest = read(s)
      length = length + 1
      reply[length] = write_fields('<ddddddd', verdict, used, capacity, reset, oldest or reset, stamp, unit)
    end
  end
end
reply = table.concat(reply)

-- Nothing is written until nothing can fail. Out of memory, Redis refuses only a first write.
if batches == 0 or next(changed) then
  redis.call('SET', journal, write_fields('<d', number) .. reply, 'PX', journal_life)
end
for position, at in pairs(changed) do
  local name, state = KEYS[first_key + position - 1], states[position]
  local value = state[1] and (coarse[position] and cmsgpack.pack(state, true) or cmsgpack.pack(state))
  if not value then
    redis.call('DEL', name)
  elseif state[1] == TOP then
    redis.call('SET', name, value)
  else
    redis.call('SET', name, value, 'PX', string.format('%d', state[1] - at + GRACE))
  end
end
return reply
