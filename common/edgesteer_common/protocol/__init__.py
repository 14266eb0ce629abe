"""What crosses the broker: topics, messages and the MQTT session."""
