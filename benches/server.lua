-- wrk's side of server_setup.py. After `--` come a file and a method. Each line of the file is a token, a tab and a body.
local requests, threads, at = {}, {}, 0
-- Global, since done() can read nothing else of a thread.
not_ok = 0

function setup(thread)
    threads[#threads + 1] = thread
end

function init(args)
    for line in io.lines(args[1]) do
        local token, body = line:match("^(.-)\t(.*)$")
        local headers = { ["Authorization"] = "Bearer " .. token, ["Content-Type"] = "application/json" }
        requests[#requests + 1] = wrk.format(args[2], nil, headers, args[2] == "POST" and body or nil)
    end
end

function request()
    at = at % #requests + 1
    return requests[at]
end

-- wrk's own count starts at status 400, and so would let a redirect pass.
function response(status)
    if status ~= 200 then not_ok = not_ok + 1 end
end

function done(summary, latency)
    local errors, total = summary.errors, 0
    for _, thread in ipairs(threads) do total = total + thread:get("not_ok") end
    print(string.format("%d %d %d %d %d %d", summary.requests, summary.duration, latency:percentile(50),
        latency:percentile(99), total, errors.connect + errors.read + errors.write + errors.timeout))
end
