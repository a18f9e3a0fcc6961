"""Every price, memory check and choice of route: a description in, an immutable plan out."""
