CREATE TABLE orders (id INTEGER PRIMARY KEY NOT NULL, email TEXT NOT NULL);
INSERT INTO orders (email) VALUES ('customer@example.com');
