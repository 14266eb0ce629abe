"""The processes of a run: stand-in services, delayed links, brokers, proxies, agents and the controller."""
