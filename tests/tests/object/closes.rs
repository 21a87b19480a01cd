//! A writer's close, and takeovers that are refused for the lack of one.
