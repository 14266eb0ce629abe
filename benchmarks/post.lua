-- Makes wrk post 1 kB.
wrk.method = "POST"
wrk.body = string.rep("x", 1000)
