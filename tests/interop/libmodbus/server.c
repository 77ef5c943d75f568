/* A small PLC on libmodbus: one PI block on a plant that runs free. Usage: server PORT
 *
 *   00001  mode: 1 auto, 0 manual
 *   30001  PV, float, low word first, span 0 to 200
 *   40001  SP, float, low word first
 *   40003  OP in %, float, low word first
 *   40011  gain in hundredths of % per % of span, ideal form, reverse acting
 *   40012  reset in tenths of a repeat per minute
 */
#include <math.h>
#include <modbus/modbus.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

enum { SP = 0, OP = 2, GAIN = 10, RESET = 11, HOLDING_COUNT = 12 };
enum { DELAY_SCANS = 6, MAX_SOCKETS = 16 };
static const double SCAN = 0.05, LAG = 1.0, PLANT_GAIN = 2.0, NOISE = 0.03, PV_SPAN = 200.0;
static const double REST_PV = 80.0, REST_OP = 40.0;

static modbus_mapping_t *map;

/* The library's own float helpers order bytes differently from one release to the next. */
static void put_float(uint16_t *registers, float value) {
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    registers[0] = bits & 0xFFFF;
    registers[1] = bits >> 16;
}

static float get_float(const uint16_t *registers) {
    uint32_t bits = (uint32_t)registers[1] << 16 | registers[0];
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec * 1e-9;
}

/* The velocity form makes changes of mode and of tuning bumpless. */
static void run_block(double pv) {
    static double last_error;
    uint16_t *holding = map->tab_registers;
    double error = 100 * (get_float(holding + SP) - pv) / PV_SPAN;
    double gain = (int16_t)holding[GAIN] / 100.0, repeats_per_second = (int16_t)holding[RESET] / 600.0;
    if (map->tab_bits[0]) {
        double move = gain * (error - last_error + repeats_per_second * SCAN * error);
        put_float(holding + OP, fmin(fmax(get_float(holding + OP) + move, 0), 100));
    }
    last_error = error;
}

static void scan(void) {
    static double rise, in_transit[DELAY_SCANS];
    static int oldest;
    double pv = REST_PV + rise + NOISE * (drand48() - drand48());
    put_float(map->tab_input_registers, pv);
    run_block(pv);
    rise += (1 - exp(-SCAN / LAG)) * (PLANT_GAIN * in_transit[oldest] - rise);
    in_transit[oldest] = get_float(map->tab_registers + OP) - REST_OP;
    oldest = (oldest + 1) % DELAY_SCANS;
}

/* Returns 0 once the client has gone. */
static int answer(modbus_t *modbus, int client) {
    uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
    modbus_set_socket(modbus, client);
    int length = modbus_receive(modbus, request);
    return length == 0 || (length > 0 && modbus_reply(modbus, request, length, map) >= 0);
}

int main(int argc, char **argv) {
    modbus_t *modbus = argc == 2 ? modbus_new_tcp("127.0.0.1", atoi(argv[1])) : NULL;
    struct pollfd sockets[MAX_SOCKETS] = {{modbus ? modbus_tcp_listen(modbus, MAX_SOCKETS) : -1, POLLIN, 0}};
    int count = 1;
    if (sockets[0].fd < 0) {
        fputs("usage: server FREE_PORT\n", stderr);
        return 1;
    }
    map = modbus_mapping_new(1, 0, HOLDING_COUNT, 2);
    map->tab_bits[0] = 1;
    map->tab_registers[GAIN] = 40;
    map->tab_registers[RESET] = 600;
    put_float(map->tab_registers + SP, REST_PV);
    put_float(map->tab_registers + OP, REST_OP);
    puts("ready");
    fflush(stdout);

    for (double due = seconds();;) {
        poll(sockets, count, (int)fmax(ceil(1000 * (due - seconds())), 0));
        for (; due <= seconds(); due += SCAN)
            scan();
        for (int i = count - 1; i > 0; i--)
            if (sockets[i].revents && !answer(modbus, sockets[i].fd)) {
                close(sockets[i].fd);
                sockets[i] = sockets[--count];
            }
        if (sockets[0].revents && count < MAX_SOCKETS)
            sockets[count++] = (struct pollfd){accept(sockets[0].fd, NULL, NULL), POLLIN, 0};
    }
}
