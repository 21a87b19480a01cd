//! What a keyspace looks like inside.
