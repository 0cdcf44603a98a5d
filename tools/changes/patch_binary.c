#include "tools/changes/patch_binary.h"

#include <zlib.h>

#define LINE_BYTES 52

/* In git's base 85, after a letter for the length. */
static void print_line(const uint8_t *bytes, size_t used)
{
    static const char digits[] = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"
                                 "!#$%&()*+-;<=>?@^_`{|}~";
    char text[1 + LINE_BYTES / 4 * 5 + 1];
    size_t length = 0;
    text[length++] = (char)(used <= 26 ? 'A' + used - 1 : 'a' + used - 27);
    for (size_t at = 0; at < used; at += 4, length += 5) {
        uint32_t word = 0;
        for (size_t i = at; i < at + 4; i++)
            word = word << 8 | (i < used ? bytes[i] : 0);
        for (size_t i = 5; i-- > 0; word /= 85)
            text[length + i] = digits[word % 85];
    }
    text[length++] = '\n';
    fwrite(text, 1, length, stdout);
}

/* Prints each line as it fills, and with Z_FINISH the last. */
static void compress_into_lines(z_stream *stream, uint8_t line[LINE_BYTES], int flush)
{
    for (bool is_full = true; is_full;) {
        deflate(stream, flush);
        is_full = !stream->avail_out;
        if (is_full || (flush == Z_FINISH && stream->avail_out < LINE_BYTES)) {
            print_line(line, LINE_BYTES - stream->avail_out);
            stream->next_out = line;
            stream->avail_out = LINE_BYTES;
        }
    }
}

static int print_literal(const struct side *side)
{
    uint8_t line[LINE_BYTES];
    z_stream stream = {.next_out = line, .avail_out = LINE_BYTES};
    if (deflateInit(&stream, Z_BEST_SPEED) != Z_OK)
        cli_out_of_memory();
    printf("literal %jd\n", (intmax_t)side->st.st_size);
    uint8_t chunk[SIDE_CHUNK_BYTES];
    ssize_t size;
    for (off_t at = 0; (size = side_read(side, at, chunk)) > 0; at += size) {
        stream.next_in = chunk;
        stream.avail_in = (uInt)size;
        compress_into_lines(&stream, line, Z_NO_FLUSH);
    }
    compress_into_lines(&stream, line, Z_FINISH);
    deflateEnd(&stream);
    putchar('\n');
    return (int)size;
}

int patch_print_binary(const struct side *old, const struct side *new)
{
    puts("GIT binary patch");
    return print_literal(new) || print_literal(old) ? -1 : 0;
}
