"""Reading and writing images, landmark files and JSON documents, as arrays and plain records."""
