// A client that begins with a TLS greeting or an HTTP request, and reads until it is turned away.

#include "link.h"

int main(void) {
    static const char TLS[] = "\x16\3\1\0\x2f\1\0\0\x2b\3\3................................\0\0\2\x13\1\1\0\0\0";
    static const char HTTP[] = "GET / HTTP/1.1\r\nHost: localhost\r\n\r\n";
    struct link link = establish(new_socket());
    bool is_tls = strcmp(word, "TLS") == 0;
    CHECK(write(link.fd, is_tls ? TLS : HTTP, (is_tls ? sizeof TLS : sizeof HTTP) - 1) > 0);
    for (char answer[SIZE]; read(link.fd, answer, SIZE) > 0;) {
    }
    conclude(&link);
}
