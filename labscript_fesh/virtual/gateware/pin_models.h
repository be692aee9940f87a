// What is wired to the FPGA, cycle by cycle at 50 MHz: the host's UART, the ADCs and the DAC.
// The converters keep the first rule that their bus breaks in `violation`.
#pragma once

#include <cstdint>
#include <deque>
#include <string>
#include <vector>

struct Checked {
    std::string violation;

protected:
    void require(bool holds, const char *rule) {
        if (!holds && violation.empty()) violation = rule;
    }
};

struct HostUart {
    double cycles_per_bit = 50.0 / 3;
    std::deque<uint8_t> to_send;
    std::vector<uint8_t> received;

    // The level on the FPGA's receive pin.
    bool send() {
        if ((send_due -= 1) > 0) return level;
        send_due += cycles_per_bit;
        if (!frame && !to_send.empty()) {
            frame = 0x200 | to_send.front() << 1;
            to_send.pop_front();
        }
        level = frame ? frame & 1 : true;
        frame >>= 1;
        return level;
    }

    void receive(bool line) {
        if (bits < 0) {
            if (!line) bits = 0, receive_due = 1.5 * cycles_per_bit;
        } else if ((receive_due -= 1) <= 0.5) {
            receive_due += cycles_per_bit;
            if (bits < 8) {
                byte = byte >> 1 | line << 7, bits++;
            } else {
                if (line) received.push_back(byte);
                bits = -1;
            }
        }
    }

private:
    double send_due = 0, receive_due = 0;
    unsigned frame = 0;
    int bits = -1;
    uint8_t byte = 0;
    bool level = true;
};

// ADS127L01: a bit goes out on each rising edge of SCLK, and arrives `delay` cycles later.
struct Adc : Checked {
    int delay = 0;

    void convert(int32_t code) {
        require(!selected || clocks == 24, "ADC: the read had not ended by the next conversion");
        result = code, fresh = true;
    }

    void restart() { selected = false, was_high = false; }

    // Takes the pins after a clock edge, and gives DOUT for the next.
    bool edge(bool cs, bool sclk, bool din, bool start) {
        const bool rose = sclk && !was_high;
        since_cs++;
        require(!din, "ADC: DIN is high, which would be a command");
        require(start, "ADC: START is low");
        if (cs == selected) {
            require(!sclk && !was_high, "ADC: SCLK is not low around an edge of CS");
            if (cs) {
                require(clocks == 24, "ADC: a read did not have 24 clocks");
            } else {
                require(fresh, "ADC: a read without a new conversion");
                shifting = result, clocks = 0, fresh = false;
            }
            selected = !cs, bit = false, since_cs = 0;
        } else if (rose) {
            require(selected, "ADC: a clock with CS high");
            require(since_cs >= 3, "ADC: under 60 ns from CS to the first clock");
            bit = shifting >> 23 & 1, shifting <<= 1, clocks++;
        }
        was_high = sclk;
        wire = wire << 1 | bit;
        return wire >> delay & 1;
    }

private:
    uint32_t result = 0, shifting = 0, wire = 0;
    int64_t since_cs = 0;
    int clocks = 0;
    bool selected = false, was_high = false, fresh = false, bit = false;
};

// AD5791. Until its control register releases the output, that is clamped to ground.
struct Dac : Checked {
    int32_t code = 0, clear_code = 0;
    uint32_t control = POWER_ON;

    bool clamped() const { return control & (OPGND | DACTRI); }

    // While CLR is low the output is the clear code, and it stays so afterwards. True on a change.
    bool clr(bool level) {
        if (level || code == clear_code) return false;
        code = clear_code;
        return true;
    }

    // The FPGA was reset: the chip ignores a frame that is cut short.
    void restart() { selected = false, was_high = true, since_edge = 0, since_sync = 50; }

    // Takes the pins after a clock edge. True if a frame has just ended.
    bool edge(bool sync, bool sclk, bool sdin, bool ldac) {
        bool ended = false;
        since_edge++, since_sync++;
        require(!ldac, "DAC: LDAC is high");
        if (sync == selected) {
            require(sclk && was_high, "DAC: SCLK is not high around an edge of SYNC");
            if (sync) {
                require(since_edge >= 3, "DAC: under 60 ns from the last clock edge to SYNC");
                require(clocks == 24, "DAC: a frame did not have 24 clocks");
                execute(), ended = true;
            } else {
                require(since_sync >= 5, "DAC: SYNC was high for under 100 ns");
                require(since_sync >= 50 || frame != 0x400004, "DAC: under 1 us after a reset");
                clocks = 0;
            }
            selected = !sync, since_sync = 0;
        } else if (sclk != was_high) {
            require(selected, "DAC: a clock with SYNC high");
            require(since_sync >= 3, "DAC: under 60 ns from SYNC to the first clock edge");
            if (!sclk) {
                require(sdin == last_bit, "DAC: SDIN changed on the falling edge of SCLK");
                frame = (frame << 1 | sdin) & 0xFFFFFF, clocks++;
            }
            since_edge = 0;
        }
        was_high = sclk, last_bit = sdin;
        return ended;
    }

private:
    enum : uint32_t { OPGND = 1 << 2, DACTRI = 1 << 3, OFFSET_BINARY = 1 << 4, POWER_ON = 0x0E };
    uint32_t frame = 0;
    int64_t since_edge = 0, since_sync = 5;
    int clocks = 0;
    bool selected = false, was_high = true, last_bit = false;

    void execute() {
        const uint32_t address = frame >> 20, data = frame & 0xFFFFF;
        if (address == 1) code = data;
        else if (address == 2) control = data;
        else if (address == 3) clear_code = data;
        else if (address == 4 && data & 4) code = clear_code = 0, control = POWER_ON;
        else require(false, "DAC: a frame that is no write to a known register");
        require(clamped() || control & OFFSET_BINARY,
                "DAC: released in two's complement, where code 0 is mid-scale");
    }
};
