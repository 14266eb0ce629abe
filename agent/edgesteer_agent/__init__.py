"""The site agent: measures its proxy, reports over MQTT and applies plans."""
