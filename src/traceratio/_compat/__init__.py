"""Every migration of what earlier releases stored. Each stored class calls its own from here."""
