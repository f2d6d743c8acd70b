-- The draft extensions that rsvpd sends, as a tree below Wireshark's own for RSVP.
-- See docs/captures.md. Section numbers are those of the draft that heads each part.

local rsvpd = Proto("rsvpd", "RSVP-TE draft extensions of rsvpd")

-- Code points, as in rsvpd/wire/codepoints.py

local RECORDED = { "cost", "latency", "jitter" }
local PROFILES = {
    { types = { [249] = "cost", [250] = "latency", [251] = "jitter" }, flags = { 29, 30, 31 } },
    { types = { [35] = "cost", [36] = "latency", [37] = "jitter" }, flags = { 11, 12, 13 } },
}
local OBJECTIVE_FUNCTION, METRIC_BOUND = 66, 67
local BUNDLE, COMPUTATION, COMPUTATION_C_TYPE = 12, 240, 1
local DIRECTIONS = { [0x2] = "Request", [0x4] = "Reply" }
local ERRORS = {
    ["2/105"] = "cost recording rejected",
    ["2/106"] = "latency recording rejected",
    ["2/107"] = "jitter recording rejected",
    ["2/108"] = "objective function not allowed",
    ["24/200"] = "unsupported objective function",
    ["24/201"] = "no route within the metric bounds",
    ["25/200"] = "the route does not match the metric bounds",
}
local COMPUTATION_FAILED = "24/5"
local TOTALS = 0xFF01 -- rsvpd's own OPAQUE TLV, in rsvpd/computation/legacy/replies.py

rsvpd.prefs.profile = Pref.enum("Code points", 1, "The routers' code-points profile",
    { { 1, "default", 1 }, { 2, "draft", 2 } }, false)

-- Fields

local OBJECTIVES = { "te", "igp", "load", "residual-bandwidth", "hops", "peak-load",
    [8] = "latency", [9] = "jitter" }
local BOUNDED = { "igp", "te", "hops", "latency", "jitter" }
local BOUND_UNITS = { latency = " ms", jitter = " ms" }
local METRICS = { [0] = "igp", "te" }
local TOTALLED = { [0] = "te", "igp", "hops", "latency", "jitter", "loss", "load", "peak-load",
    "residual-bandwidth" }

local f = {}
local function field(kind, name, ...)
    f[name] = ProtoField[kind]("rsvpd." .. name, ...)
end

field("string", "ero", "ERO")
field("string", "ero.hop", "Hop")
field("bool", "ero.loose", "Loose", 8, nil, 0x80)
field("uint8", "ero.objective", "Objective function", base.DEC, OBJECTIVES)
field("uint8", "ero.metric", "Bounded metric", base.DEC, BOUNDED)
field("bool", "ero.best_effort", "Best effort", 8, nil, 0x80)
field("float", "ero.bound.unknown", "Bound")
for _, metric in ipairs(BOUNDED) do
    field("float", "ero.bound." .. metric, BOUND_UNITS[metric] and "Bound in ms" or "Bound")
end

field("string", "rro", "RRO")
field("string", "rro.hop", "Hop")
for prefix, side in pairs({ ["rro."] = "Downstream ", ["rro.upstream."] = "Upstream " }) do
    field("uint32", prefix .. "cost", side .. "cost")
    field("uint24", prefix .. "latency", side .. "latency", base.UNIT_STRING, { " µs" })
    field("uint24", prefix .. "jitter", side .. "jitter", base.UNIT_STRING, { " µs" })
    field("bool", prefix .. "anomalous", side .. "anomalous", 8, nil, 0x80)
end
for _, metric in ipairs(RECORDED) do
    field("bool", "desired." .. metric, "Recording of " .. metric .. " desired")
    field("bool", "required." .. metric, "Recording of " .. metric .. " required")
end
field("string", "error", "Error")

field("string", "computation", "Path Computation")
field("uint32", "request.id", "Request ID")
field("uint24", "request.epoch", "Epoch")
field("bool", "request.bidirectional", "Bidirectional", 8, nil, 0x20)
field("bool", "request.reoptimize", "Reoptimisation", 8, nil, 0x10)
field("bool", "request.complete", "Complete path", 8, nil, 0x08)
field("bool", "request.cost", "Cost wanted", 8, nil, 0x04)
field("uint8", "request.priority", "Priority", base.DEC, { [0] = "normal", [3] = "high" }, 0x03)
field("uint8", "metric_type", "Metric", base.DEC, METRICS)
field("uint8", "path_cost.metric", "Metric", base.DEC, METRICS)
field("uint32", "path_cost", "Cost")
field("uint8", "no_path.flag", "Flag", base.DEC,
    { [0] = "no suggestion", "with a suggestion", "only an unconstrained path exists" })
field("uint16", "no_path.constraint", "Constraint", base.DEC,
    { [0] = "none", "bandwidth", "protection", "affinity", "correlation", "bidirectional" })
field("float", "no_path.bandwidth", "Suggested bandwidth in bytes/s")
field("uint32", "no_path.suggestion", "Suggested value")
field("uint16", "nb_path.flag", "Flag", base.DEC,
    { [0] = "same constraints", "different constraints", "failures itemised" }, 0xF000)
field("uint16", "nb_path.correlation", "Diversity", base.DEC,
    { [0] = "none", "link", "node", "SRLG", "link and SRLG", "node and SRLG" }, 0x0FFF)
field("uint16", "nb_path.count", "Paths")
field("uint32", "correlated", "Request ID")
field("string", "exclude", "Excluded")
field("uint8", "exclude.kind", "Kind", base.DEC, { [0] = "link", "node", "AS" }, 0xC0)
field("uint16", "opaque.type", "Type")
field("bytes", "opaque.value", "Value")
field("uint32", "total.metric", "Total of", base.DEC, TOTALLED)
field("double", "total", "Total")
rsvpd.fields = f

local malformed = ProtoExpert.new("rsvpd.malformed", "Wrong length",
    expert.group.MALFORMED, expert.severity.WARN)
rsvpd.experts = { malformed }

-- Framing

-- The tree appears with its first item, so the filter `rsvpd` passes over plain messages.
local function lazy_tree(parent, range)
    local tree
    return { add = function(_, ...)
        tree = tree or parent:add(rsvpd, range)
        return tree:add(...)
    end }
end

local function complain(tree, range, what)
    tree:add(range, what):add_proto_expert_info(malformed, what .. " has a wrong length")
end

local function object_size(head) return head(0, 2):uint() end
local function subobject_size(head) return head(1, 1):uint() end
local function padded(size) return size + -size % 4 end

-- Iterates over the items from `at` on. One whose size does not fit ends the walk.
local function items(tree, range, at, size_of)
    return function()
        local left = range:len() - at
        if left <= 0 then return nil end
        local size = left >= 4 and size_of(range(at, 4)) or 0
        if size < 4 or size > left then return complain(tree, range(at, left), "An item") end
        at = at + size
        return range(at - size, size)
    end
end

-- What a subobject names, if it is a node (RFC 3209 4.3.3, RFC 3477).
local NODES = { [1] = 8, [2] = 20, [4] = 12, [32] = 4 } -- the length of each type
local function node(kind, sub)
    if NODES[kind] ~= sub:len() then return "unknown" end
    if kind == 32 then return "AS" .. sub(2, 2):uint() end
    if kind == 4 then return tostring(sub(4, 4):ipv4()) .. "%" .. sub(8, 4):uint() end
    local address = tostring(kind == 1 and sub(2, 4):ipv4() or sub(2, 16):ipv6())
    local length = sub(sub:len() - 2, 1):uint()
    return length == 8 * (sub:len() - 4) and address or address .. "/" .. length
end

-- draft-ali-ccamp-rc-objective-function-metric-bound-04

local function explicit_route(tree, object)
    local hop = "no hop"
    local function entry(sub, text)
        local item = tree:add(f.ero, sub, hop .. " " .. text)
        item:add(f["ero.hop"], sub, hop):set_generated()
        item:add(f["ero.loose"], sub(0, 1))
        return item
    end
    for sub in items(tree, object, 4, subobject_size) do
        local kind, code = sub:bitfield(1, 7), sub(2, 1):uint()
        if NODES[kind] then
            hop = node(kind, sub)
        elseif kind == OBJECTIVE_FUNCTION and sub:len() == 4 then -- 2.1
            local item = entry(sub, "objective " .. (OBJECTIVES[code] or code))
            item:add(f["ero.objective"], sub(2, 1))
        elseif kind == METRIC_BOUND and sub:len() == 8 then -- 2.2
            local metric = BOUNDED[code] or "unknown"
            local item = entry(sub, string.format("%s at most %.7g%s%s", metric, sub(4, 4):float(),
                BOUND_UNITS[metric] or "", sub:bitfield(24) == 1 and " (best effort)" or ""))
            item:add(f["ero.metric"], sub(2, 1))
            item:add(f["ero.best_effort"], sub(3, 1))
            item:add(f["ero.bound." .. metric], sub(4, 4))
        elseif kind == OBJECTIVE_FUNCTION or kind == METRIC_BOUND then
            complain(tree, sub, "An objective or bound of " .. hop)
        end
    end
end

-- draft-ietf-ccamp-te-metric-recording-04

local function sample_text(metric, word) -- 3.2 to 3.4
    if metric == "cost" then return word:uint() end
    local delay = word(1, 3):uint()
    return (delay == 0xFFFFFF and "at least " or "") .. delay .. " µs"
        .. (word:bitfield(0) == 1 and " (anomalous)" or "")
end

local function sample(tree, prefix, metric, word)
    if metric == "cost" then return tree:add(f[prefix .. metric], word) end
    tree:add(f[prefix .. "anomalous"], word(0, 1))
    tree:add(f[prefix .. metric], word(1, 3))
end

local function record_route(tree, object)
    local hop = "no hop"
    for sub in items(tree, object, 4, subobject_size) do
        local kind = sub(0, 1):uint()
        local metric = PROFILES[rsvpd.prefs.profile].types[kind]
        if NODES[kind] and kind ~= 32 then -- an RRO has no AS numbers
            hop = node(kind, sub)
        elseif metric and (sub:len() == 8 or sub:len() == 12) then
            local down, up = sub(4, 4), sub:len() == 12 and sub(8, 4)
            local text = hop .. " " .. metric .. " " .. sample_text(metric, down)
                .. (up and ", upstream " .. sample_text(metric, up) or "")
            local item = tree:add(f.rro, sub, text)
            item:add(f["rro.hop"], sub, hop):set_generated()
            sample(item, "rro.", metric, down)
            if up then sample(item, "rro.upstream.", metric, up) end
        elseif metric then
            complain(tree, sub, "The " .. metric .. " of " .. hop)
        end
    end
end

local function attributes(prefix) -- 3.1; a TLV's length counts its header (RFC 5420 3)
    return function(tree, object)
        for tlv in items(tree, object, 4, function(head) return padded(head(2, 2):uint()) end) do
            for index, flag in ipairs(PROFILES[rsvpd.prefs.profile].flags) do
                local at = 4 + math.floor(flag / 8)
                local holds_flag = tlv(0, 2):uint() == 1 and at < tlv(2, 2):uint()
                if holds_flag and tlv:bitfield(32 + flag) == 1 then
                    tree:add(f[prefix .. RECORDED[index]], tlv(at, 1), true)
                end
            end
        end
    end
end

local function error_spec(tree, object, computing)
    local at = ({ 9, 21, 9, 21 })[object(3, 1):uint()] -- C-Types: IPv4, IPv6, then with IF_ID
    if not at or object:len() < at + 3 then return end
    local key = object(at, 1):uint() .. "/" .. object(at + 1, 2):uint()
    local words = ERRORS[key] or computing and key == COMPUTATION_FAILED and "no path found"
    if words then tree:add(f.error, object(at, 3), words):append_text(" (" .. key .. ")") end
end

-- draft-vasseur-mpls-computation-rsvp-02

local function request_id(tree, object) -- 3.3.1
    for _, flag in ipairs({ "bidirectional", "reoptimize", "complete", "cost", "priority" }) do
        tree:add(f["request." .. flag], object(4, 1))
    end
    tree:add(f["request.epoch"], object(5, 3))
    tree:add(f["request.id"], object(8, 4))
    return object(8, 4):uint()
end

local function metrics(type_field) -- 3.3.2, 3.3.3
    return function(tree, object)
        for sub in items(tree, object, 4, subobject_size) do
            tree:add(type_field, sub(0, 1))
            if sub:len() >= 8 then tree:add(f.path_cost, sub(4, 4)) end
        end
    end
end

local function no_path(tree, object) -- 3.3.4
    tree:add(f["no_path.flag"], object(4, 1))
    tree:add(f["no_path.constraint"], object(6, 2))
    if object(4, 1):uint() == 1 then
        local name = object(6, 2):uint() == 1 and "bandwidth" or "suggestion"
        tree:add(f["no_path." .. name], object(8, 4))
    end
end

local function nb_path(tree, object) -- 3.3.5
    tree:add(f["nb_path.flag"], object(4, 2))
    tree:add(f["nb_path.correlation"], object(4, 2))
    local count = tree:add(f["nb_path.count"], object(6, 2))
    if object(6, 2):uint() == 0xFFFF then count:append_text(" (all)") end
end

local function correlated(tree, object) -- 3.3.6: whole REQUEST_ID objects
    for request in items(tree, object, 4, function() return 12 end) do
        tree:add(f.correlated, request(8, 4))
    end
end

local function exclude(tree, object) -- 3.3.7
    for sub in items(tree, object, 4, subobject_size) do
        tree:add(f.exclude, sub, node(sub:bitfield(2, 6), sub)):add(f["exclude.kind"], sub(0, 1))
    end
end

local function opaque(tree, object) -- 3.3.8: a TLV's length is that of its value
    for tlv in items(tree, object, 4, function(head) return 4 + padded(head(2, 2):uint()) end) do
        local item, length = tree:add(f["opaque.type"], tlv(0, 2)), tlv(2, 2):uint()
        if length > 0 then item:add(f["opaque.value"], tlv(4, length)) end
        if tlv(0, 2):uint() == TOTALS then
            for total in items(item, tlv(0, 4 + length), 4, function() return 12 end) do
                item:add(f["total.metric"], total(0, 4)):add(f.total, total(4, 8))
            end
        end
    end
end

-- Messages

local EXTENDED = { -- by class
    [6] = error_spec,
    [20] = explicit_route,
    [21] = record_route,
    [67] = attributes("required."),
    [197] = attributes("desired."),
}
local DRAFTED = {
    [112] = { name = "REQUEST_ID", read = request_id, size = 12 },
    [113] = { name = "METRIC_TYPE", read = metrics(f.metric_type) },
    [114] = { name = "PATH_COST", read = metrics(f["path_cost.metric"]) },
    [115] = { name = "NO_PATH_AVAILABLE", read = no_path, size = 12 },
    [116] = { name = "NB_PATH", read = nb_path, size = 8 },
    [117] = { name = "PATH_CORRELATED", read = correlated },
    [118] = { name = "EXCLUDE_ELEMENT", read = exclude },
    [187] = { name = "OPAQUE", read = opaque },
}

local function name_in_info(pinfo, title)
    local info, found = tostring(pinfo.cols.info):gsub("^Unknown %(" .. COMPUTATION .. "%)", title)
    pinfo.cols.info = found > 0 and info or info .. " [" .. title .. "]"
end

local function message(root, pinfo, range)
    local tree, computing, ids = lazy_tree(root, range), range(1, 1):uint() == COMPUTATION, {}
    local direction = DIRECTIONS[range:bitfield(5, 2) * 2] or "Message" -- 0x1 is RFC 2961's flag
    if computing then tree:add(f.computation, range(0, 2), direction) end
    for object in items(tree, range, 8, object_size) do
        local class, c_type = object(2, 1):uint(), object(3, 1):uint()
        local drafted = computing and c_type == COMPUTATION_C_TYPE and DRAFTED[class]
        if drafted and drafted.size and drafted.size ~= object:len() then
            complain(tree, object, drafted.name)
        elseif drafted then
            ids[#ids + 1] = drafted.read(tree:add(object, drafted.name), object)
        elseif EXTENDED[class] and (c_type == 1 or class == 6) then
            EXTENDED[class](tree, object, computing)
        end
    end
    if computing then
        local numbers = ids[1] and " " .. table.concat(ids, ", ") or ""
        name_in_info(pinfo, "Path Computation " .. direction .. numbers)
    end
end

-- Wireshark 4.0 gives up on a Bundle that has INTEGRITY, so its messages are found here.
local function bundle(root, pinfo, range)
    local at = 8
    while at + 8 <= range:len() do
        local is_message = range(at, 1):bitfield(0, 4) == 1 -- or else INTEGRITY, or an ACK
        local size = math.min(range(at + (is_message and 6 or 0), 2):uint(), range:len() - at)
        if size < 8 then return end
        if is_message then message(root, pinfo, range(at, size)) end
        at = at + size
    end
end

local rsvp = Field.new("rsvp")

function rsvpd.dissector(_, pinfo, root)
    local found = rsvp()
    if not found or found.len < 8 then return end
    local range = found.range
    local dissect = range(1, 1):uint() == BUNDLE and bundle or message
    dissect(root, pinfo, range)
end

register_postdissector(rsvpd)
