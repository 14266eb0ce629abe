"""What agents, controllers and load tests share: messages, the MQTT session, settings and the command line."""
