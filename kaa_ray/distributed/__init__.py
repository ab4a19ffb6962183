"""Ray: connections, driver actors, tasks and the pool."""
