"""Files of the kind "polling": one server that visits several queues."""
