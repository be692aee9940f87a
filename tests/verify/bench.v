// A board's exported design, with a host, two ADCs, a DAC, a low-pass filter and an SDRAM on its
// pins. Each line of standard input is a count of bytes to send, and those bytes, in hexadecimal.
// The bench answers each line once time has passed: the bytes received, then a digest of every
// output in every half cycle so far.
`timescale 1ns / 1ns

module bench;
  localparam STDIN = 32'h8000_0000, SLICE = 2000, PERIOD = 1600;
  localparam real BIT = 1000.0 / 3;

  // The PLL is left out, so the oscillator's pin has the 50 MHz.
  reg clock = 0;
  always #10 clock = !clock;

  reg rx = 1, drdy = 0;
  wire low = 0;
  wire tx, cs, sclk, dout, sync, dac_sclk, sdin;
  wire [2:0] validation;
  wire [11:0] others;
  wire waiting = others[6];  // The self-test's jumper: the board triggers itself.
  wire [22:0] command;
  wire [15:0] dq;

  fesh board(
`ifdef SDRAM
    .sdram_0__clk__io(command[22]), .sdram_0__clk_en__io(command[21]),
    .sdram_0__dqm__io(command[20:19]), .sdram_0__cs__io(command[18]),
    .sdram_0__ras__io(command[17]), .sdram_0__cas__io(command[16]), .sdram_0__we__io(command[15]),
    .sdram_0__ba__io(command[14:13]), .sdram_0__a__io(command[12:0]), .sdram_0__dq__io(dq),
`endif
    .oscillator_0__io(clock), .uart_rx_0__io(rx), .uart_tx_0__io(tx),
    .feedback_drdy_0__io(drdy), .feedback_cs_0__io(cs), .feedback_sclk_0__io(sclk),
    .feedback_dout_0__io(dout), .feedback_din_0__io(others[0]), .feedback_start_0__io(others[1]),
    .validation_drdy_0__io(drdy), .validation_cs_0__io(validation[0]),
    .validation_sclk_0__io(validation[1]), .validation_dout_0__io(validation[2]),
    .validation_din_0__io(others[2]), .validation_start_0__io(others[3]),
    .dac_sync_0__io(sync), .dac_sclk_0__io(dac_sclk), .dac_sdin_0__io(sdin),
    .dac_ldac_0__io(others[4]), .switch_0__io(others[5]), .waiting_0__io(others[6]),
    .leds_alive_0__io(others[7]), .leds_armed_0__io(others[8]), .leds_running_0__io(others[9]),
    .leds_tripped_0__io(others[10]), .dac_clr_0__io(others[11]),
    .trigger_0__io(waiting), .interlock_0__io(low),
    .reference_0__io(low), .line_0__io(low));

  // One DAC step is 32 ADC steps. The offset keeps a reading from being all zeros.
  reg [23:0] frame = 0;
  integer gate = 0, level = 0;
  wire [23:0] code = level + 24'h1A5;
  always @(negedge dac_sclk) frame <= {frame, sdin};
  always @(posedge sync) if (frame[23:20] == 1) gate <= frame[19:0];
  always begin
    #(20 * PERIOD - 255) drdy = 1;
    level = level + ((32 * gate - level) >>> 2);
    #250 drdy = 0;
    #5;
  end
  adc feedback_adc(code, cs, sclk, dout);
  adc validation_adc(code - 24'd99, validation[0], validation[1], validation[2]);
`ifdef SDRAM
  sdram memory(command[22], command[18:15], command[14:13], command[12:0], dq);

  reg [63:0] digest = 0;
  always @(clock) #5 digest = 64'd1099511628211 * digest
    + {tx, cs, sclk, sync, dac_sclk, sdin, validation, others, command, dq};
`else
  wire [63:0] digest = 0;
`endif

  reg [7:0] received;
  always begin
    @(negedge tx) #(BIT / 2);
    repeat (8) #BIT received = {tx, received[7:1]};
    #BIT $write("%h", received);
  end

  integer count;
  reg [9:0] sending;
  initial begin
    if ($test$plusargs("vcd")) begin
      $dumpfile("pins.vcd");
      $dumpvars(0, rx, tx, cs, sclk, dout, sync, dac_sclk, sdin);
    end
    #2003;
    while ($fscanf(STDIN, "%h", count) == 1) begin
      repeat (count) if ($fscanf(STDIN, "%h", sending) == 1) begin
        sending = {1'b1, sending[7:0], 1'b0};
        repeat (10) begin
          {sending, rx} = {1'b1, sending};
          #BIT;
        end
      end
      #(20 * SLICE) $display(" :%h", digest);
      $fflush;
    end
    $finish;
  end
endmodule

module adc(input [23:0] code, input cs, input sclk, output reg dout = 0);
  integer sent = 0;
  always @(posedge sclk or posedge cs)
    if (cs) sent <= 0;
    else begin
      dout <= #15 code[23 - sent];
      sent <= sent + 1;
    end
endmodule

// Bursts of two, with a CAS latency of two. The rig's model checks the timing rules.
module sdram(input clock, input [3:0] command, input [1:0] bank, input [12:0] a, inout [15:0] dq);
  localparam ACTIVATE = 3, WRITE = 4, READ = 5;
  reg [15:0] cells [0:(1 << 24) - 1];
  reg [12:0] row;
  reg [23:0] at;
  reg [15:0] data;
  reg [1:0] reading = 0;
  reg writing = 0, driving = 0;
  assign dq = driving ? data : 16'hzzzz;
  always @(posedge clock) begin
    data <= #7 cells[at + reading[1]];
    driving <= #7 |reading;
    reading <= {reading[0], command == READ};
    writing <= command == WRITE;
    if (command == ACTIVATE) row <= a;
    if (command == READ || command == WRITE) at <= {row, bank, a[8:0]};
    if (command == WRITE) cells[{row, bank, a[8:0]}] <= dq;
    if (writing) cells[at + 1] <= dq;
  end
endmodule
