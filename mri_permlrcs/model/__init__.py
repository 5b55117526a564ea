"""What a good scan is: transforms, encodings, coils and their maps, noise, and the low-rank fit."""
