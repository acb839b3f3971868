"""What passes between an agent and its caller: requests, offers and answers."""
