-- Applies batches of charges in order, each all or none. Mirrors the machines in src/limit; a
-- differential test holds the two together. Every number is a whole number below 2^53, so all are
-- exact: amounts are millionths, or whole units in a state that is too large for that.
--
-- KEYS: each counter once, then the caller's reply key. ARGV: the batches, and their charges' terms,
-- as packed by script.rs.
-- A counter holds a MessagePack array: its expiry, then the fields named below; and after the array
-- a `true` if it is in whole units. The reply key holds the number of the caller's latest call, and its reply.
local TOP = 9007199254740991 -- unlimited, and never
local MILLION, LARGEST_FINE = 1000000, 9e15
local READ, TAKE, REFUND, RELEASE, GRANT, RELEASE_ALL, RESET = 0, 1, 2, 3, 4, 5, 7
local FITS, FULL, TOO_LARGE = 0, -1, -2 -- a verdict above zero is a wait
local ENFORCE, FORCE = 0, 2
local DRY_RUN, PROBE, REPLAY = 1, 2, 3
local BUCKET, WINDOW, SLIDING, ALLOWANCE, HOLD, BALANCE, BAN = 1, 2, 3, 4, 5, 7, 8
local WHOLE, LARGE = 1, 2
local GRACE = 10000 -- keys outlive their state, for replicas whose clocks lag
local TOLERANCE = 60000 -- state from further in the future was written by a clock that had jumped
local min, max, fmod, floor, ceil = math.min, math.max, math.fmod, math.floor, math.ceil
local read_fields, write_fields, packed = struct.unpack, struct.pack, ARGV[1]

-- The charge in hand. For a refund `need` is its tag; a to e are the fields of its rule, and
-- `more` has any others.
local now, unit, mode, op, amount, need, a, b, c, d, e, more

local function raised(size, by)
  if size == TOP then return TOP end
  size = size + by
  return size < TOP and size or TOP - 1
end

