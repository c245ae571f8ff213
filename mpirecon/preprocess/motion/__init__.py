"""Finding a heartbeat or breathing in the signal, and sorting the periods by its phase."""
