-- Wireshark dissectors for Map-Solicit and Map-Bulk. Other LISP messages go to Wireshark's own.
--
--     tshark -X lua_script:itr-agent.lua -r capture.pcap -O lisp_solicit,lisp_bulk
--
-- Or copy this file into Wireshark's personal Lua plugins folder.

local PORT = 4342
local SHARED_EXTENSION, SOLICIT_SUBTYPE = 15, 1026
local AFI_IPV4, AFI_IPV6, AFI_NAME, AFI_LCAF, LCAF_INSTANCE_ID = 1, 2, 17, 16387, 2
local AFI_SIZES = { [0] = 0, [1] = 4, [2] = 16, [6] = 6, [18] = 4, [16389] = 6, [16390] = 8 }

local standard_udp = DissectorTable.get("udp.port"):get_dissector(PORT)
local standard_tcp = DissectorTable.get("tcp.port"):get_dissector(PORT)

-- Registers { name, ProtoField constructor, label, ... } rows, and returns the fields by name.
local function define(protocol, rows)
  local fields, list = {}, {}
  for _, row in ipairs(rows) do
    fields[row[1]] = row[2](protocol.name:lower() .. "." .. row[1], row[3], row[4], row[5])
    list[#list + 1] = fields[row[1]]
  end
  protocol.fields = list
  return fields
end

local function bit_of(range, position)
  return range:bitfield(position, 1) == 1
end

-- Map-Solicit

local solicit = Proto("lisp_solicit", "LISP Map-Solicit")
solicit.prefs.type = Pref.uint("Type code", 13, "As peers.solicit_type")
local s = define(solicit, {
  { "type", ProtoField.uint8, "Type" },
  { "reply", ProtoField.bool, "R (reply)" },
  { "sync", ProtoField.bool, "S (takes state synchronisation)" },
  { "ready", ProtoField.bool, "D (ready)" },
  { "nonce", ProtoField.uint64, "Nonce", base.HEX },
  { "key_id", ProtoField.uint8, "Key ID" },
  { "algorithm", ProtoField.uint8, "Algorithm", base.DEC, { "HMAC-SHA-1", "HMAC-SHA-256" } },
  { "auth", ProtoField.bytes, "Authentication Data" },
  { "address", ProtoField.string, "IP Address" },
  { "port", ProtoField.uint16, "Port Number" },
  { "protocol", ProtoField.uint8, "Protocol" },
  { "peer", ProtoField.string, "Peer ITR" },
})

local function mapped_address(range)
  local is_ipv4 = tostring(range:range(0, 12):bytes()) == "00000000000000000000FFFF"
  return tostring(is_ipv4 and range:range(12, 4):ipv4() or range:ipv6())
end

local function read_solicit(tvb, pinfo, tree)
  local word = tvb(0, 4)
  local first_flag = word:bitfield(0, 4) == SHARED_EXTENSION and 16 or 4
  local reply, ready = bit_of(word, first_flag), bit_of(word, first_flag + 2)
  pinfo.cols.info = (reply and "Map-Solicit-Reply" or "Map-Solicit-Request") .. (ready and ", ready" or "")
  tree:add(s.type, word, word:bitfield(0, 4))
  tree:add(s.reply, word, reply)
  tree:add(s.sync, word, bit_of(word, first_flag + 1))
  tree:add(s.ready, word, ready)
  tree:add(s.nonce, tvb(4, 8))
  tree:add(s.key_id, tvb(12, 1))
  tree:add(s.algorithm, tvb(13, 1))
  local at = 16 + tvb(14, 2):uint()
  tree:add(s.auth, tvb(16, at - 16))
  tree:add(s.address, tvb(at, 16), mapped_address(tvb(at, 16)))
  tree:add(s.port, tvb(at + 16, 2))
  tree:add(s.protocol, tvb(at + 18, 1))
  for index = 1, reply and tvb(at + 19, 1):uint() or 0 do
    local peer = tvb(at + 4 + 16 * index, 16)
    tree:add(s.peer, peer, mapped_address(peer))
  end
end

function solicit.dissector(tvb, pinfo, root)
  local code = tvb:len() >= 4 and tvb(0, 1):bitfield(0, 4)
  local extension = code == SHARED_EXTENSION and tvb(0, 2):bitfield(4, 12) == SOLICIT_SUBTYPE
  if not extension and (code ~= solicit.prefs.type or code == SHARED_EXTENSION) then
    return standard_udp:call(tvb, pinfo, root)
  end
  pinfo.cols.protocol = "LISP"
  local tree = root:add(solicit, tvb())
  if not pcall(read_solicit, tvb, pinfo, tree) then
    tree:add_expert_info(PI_MALFORMED, PI_ERROR, "Map-Solicit is cut short")
  end
  return tvb:len()
end

-- Map-Bulk

local bulk = Proto("lisp_bulk", "LISP Map-Bulk")
bulk.prefs.type = Pref.uint("Type code", 14, "As bulk.type")
local RESULTS = { [0] = "SUCCESS", "BULK-PROHIBITED", "BULK-LIMIT", "OUT-OF-RESOURCES" }
local CODES = { [0] = "FILTER-UNSUPPORTED", "FILTER-BAD", "FILTER-MAX", "FILTER-LOCAL" }
local b = define(bulk, {
  { "reply", ProtoField.bool, "R (reply)" },
  { "more", ProtoField.bool, "M (more follow)" },
  { "exact", ProtoField.bool, "X (TTLs are signed seconds)" },
  { "records", ProtoField.uint8, "Record Count" },
  { "result", ProtoField.uint8, "Result", base.DEC, RESULTS },
  { "id", ProtoField.uint32, "Transaction ID", base.HEX },
  { "code", ProtoField.uint8, "Filter Code", base.DEC, CODES },
  { "filter", ProtoField.string, "Filter" },
  { "eid", ProtoField.string, "EID-Prefix" },
  { "ttl", ProtoField.uint32, "Record TTL" },
  { "action", ProtoField.uint8, "Action" },
  { "locator", ProtoField.string, "Locator" },
  { "priority", ProtoField.uint8, "Priority" },
  { "weight", ProtoField.uint8, "Weight" },
})
local UNFRAMED = {}

-- Returns the text of an AFI-encoded address, and the offset after it.
local function read_address(tvb, at)
  local afi = tvb(at, 2):uint()
  local size = AFI_SIZES[afi]
  if afi == AFI_IPV4 then return tostring(tvb(at + 2, 4):ipv4()), at + 6 end
  if afi == AFI_IPV6 then return tostring(tvb(at + 2, 16):ipv6()), at + 18 end
  if afi == AFI_LCAF then
    size = 6 + tvb(at + 6, 2):uint()
    if tvb(at + 4, 1):uint() == LCAF_INSTANCE_ID then
      return "[" .. tvb(at + 8, 4):uint() .. "]" .. read_address(tvb, at + 12), at + 2 + size
    end
  elseif afi == AFI_NAME then
    size = #tvb(at + 2):stringz() + 1
  end
  if not size then error(UNFRAMED) end
  return "AFI " .. afi, at + tvb(at, 2 + size):len()
end

-- Without a tree it only finds the end of the message, since there is no length field.
local function read_bulk(tvb, at, tree)
  local function add(parent, ...) return parent and parent:add(...) end
  local word = tvb(at, 4)
  if word:bitfield(0, 4) ~= bulk.prefs.type then error(UNFRAMED) end
  local reply = bit_of(word, 4)
  local records = reply and word:bitfield(8, 8) or 0
  add(tree, b.reply, word, reply)
  if reply then
    add(tree, b.more, word, bit_of(word, 5))
    add(tree, b.exact, word, bit_of(word, 6))
    add(tree, b.records, tvb(at + 1, 1))
    add(tree, b.result, tvb(at + 2, 1))
  end
  add(tree, b.id, tvb(at + 4, 4))
  at = at + 8
  for _ = 1, word:bitfield(24, 8) do
    if reply then
      add(tree, b.code, tvb(at, 1))
      at = at + 1
    end
    local filter = tvb(at, 1 + tvb(at, 1):uint())
    add(tree, b.filter, filter, filter:len() > 1 and filter:range(1):string(ENC_UTF_8) or "")
    at = at + filter:len()
  end
  for _ = 1, records do
    local eid, after = read_address(tvb, at + 10)
    local record = add(tree, b.eid, tvb(at, after - at), eid .. "/" .. tvb(at + 5, 1):uint())
    add(record, b.ttl, tvb(at, 4))
    add(record, b.action, tvb(at + 6, 1), tvb(at + 6, 1):bitfield(0, 3))
    local locators = tvb(at + 4, 1):uint()
    at = after
    for _ = 1, locators do
      local address, stop = read_address(tvb, at + 6)
      local locator = add(record, b.locator, tvb(at, stop - at), address)
      add(locator, b.priority, tvb(at, 1))
      add(locator, b.weight, tvb(at + 1, 1))
      at = stop
    end
  end
  return at, reply and "Map-Bulk-Reply (" .. records .. " records) " or "Map-Bulk-Request "
end

function bulk.dissector(tvb, pinfo, root)
  if tvb:len() == 0 or tvb(0, 1):bitfield(0, 4) ~= bulk.prefs.type then
    return standard_tcp:call(tvb, pinfo, root)
  end
  pinfo.cols.protocol = "LISP"
  local at = 0
  while at < tvb:len() do
    local whole, stop, title = pcall(read_bulk, tvb, at)
    if stop == UNFRAMED then
      root:add(bulk, tvb(at)):add_expert_info(PI_MALFORMED, PI_ERROR, "Map-Bulk cannot be framed")
      break
    elseif not whole then
      pinfo.desegment_offset, pinfo.desegment_len = at, DESEGMENT_ONE_MORE_SEGMENT
      break
    end
    read_bulk(tvb, at, root:add(bulk, tvb(at, stop - at)))
    if at == 0 then pinfo.cols.info = title else pinfo.cols.info:append(title) end
    at = stop
  end
  return tvb:len()
end

DissectorTable.get("udp.port"):add(PORT, solicit)
DissectorTable.get("tcp.port"):add(PORT, bulk)
